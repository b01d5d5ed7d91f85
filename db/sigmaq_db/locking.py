"""A re-entrant lock that threads get in the order in which they asked for it."""

import threading
from collections import deque


class FairLock:
    """A first-come, first-served lock.

    With a plain lock, a thread that releases it and asks again at once can starve the others.
    """

    def __init__(self) -> None:
        self._guard = threading.Lock()
        self._owner: int | None = None
        self._depth = 0
        self._waiting: deque[tuple[int, threading.Event]] = deque()

    def __enter__(self) -> None:
        thread = threading.get_ident()
        with self._guard:
            if self._owner in (None, thread):
                self._owner = thread
                self._depth += 1
                return
            turn = threading.Event()
            self._waiting.append((thread, turn))
        turn.wait()

    def __exit__(self, *_: object) -> None:
        with self._guard:
            if self._depth > 1:
                self._depth -= 1
            elif self._waiting:
                self._owner, turn = self._waiting.popleft()
                turn.set()
            else:
                self._owner, self._depth = None, 0
