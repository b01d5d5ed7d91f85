"""Shares a few threads between requests, so that a burst does not hold up the next request."""

import asyncio
from collections import deque
from collections.abc import Callable

from anyio import CapacityLimiter, to_thread


class Turns:
    """A free thread goes alternately to the longest waiter and to the latest.

    When a thousand clients come back after a restart, the next to come is served at once, and
    still none waits more than twice as long as in a plain queue.
    """

    def __init__(self, threads: int) -> None:
        self._threads = CapacityLimiter(threads)
        self._free = threads
        self._queue: deque[asyncio.Future[None]] = deque()
        self._latest_is_next = False

    async def run(self, work: Callable[[], None]) -> None:
        turn = asyncio.get_running_loop().create_future()
        self._queue.append(turn)
        self._hand_out()
        try:
            await turn
            await to_thread.run_sync(work, limiter=self._threads)
        finally:
            if not turn.cancelled():
                self._free += 1
                self._hand_out()

    def _hand_out(self) -> None:
        while self._free and self._queue:
            self._latest_is_next = not self._latest_is_next
            turn = self._queue.pop() if self._latest_is_next else self._queue.popleft()
            if not turn.cancelled():
                self._free -= 1
                turn.set_result(None)
