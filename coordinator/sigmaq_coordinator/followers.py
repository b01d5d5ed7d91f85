"""The requests that wait for news of jobs. Any thread may wake them."""

import asyncio
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress


class Follower:
    """`ids` are ranges, in order and apart. `key` is that of a submission still to come."""

    def __init__(self, ids: Sequence[tuple[int, int]], key: str | None) -> None:
        self.key = key
        self._ids = ids
        self._loop = asyncio.get_running_loop()
        self._woken = asyncio.Event()

    def follows(self, job: int) -> bool:
        place = bisect_left(self._ids, job, key=lambda ends: ends[1])
        return place < len(self._ids) and self._ids[place][0] <= job

    def wake(self) -> None:
        with suppress(RuntimeError):  # the server has stopped
            self._loop.call_soon_threadsafe(self._woken.set)

    async def sleep(self, seconds: float) -> None:
        timer = self._loop.call_later(seconds, self._woken.set)
        await self._woken.wait()
        timer.cancel()
        self._woken.clear()


class Followers:
    def __init__(self) -> None:
        self.closed = False
        self._waiting: set[Follower] = set()

    @contextmanager
    def including(self, follower: Follower) -> Iterator[None]:
        self._waiting.add(follower)
        try:
            yield
        finally:
            self._waiting.discard(follower)

    def tasks_ended(self, jobs: Iterable[int]) -> None:
        if waiting := self._waiting.copy():
            ids = list(jobs)
            for follower in waiting:
                if any(map(follower.follows, ids)):
                    follower.wake()

    def submitted(self, key: str | None) -> None:
        for follower in self._waiting.copy():
            if key and follower.key == key:
                follower.wake()

    def wake_all(self) -> None:
        """For a failure or a cancellation, which may reach any job below it."""
        for follower in self._waiting.copy():
            follower.wake()

    def close(self) -> None:
        self.closed = True
        self.wake_all()
