"""The clients that wait for news of jobs. Any thread may wake them."""

import asyncio
import math
import time
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from sigmaq_db.progress import JobCounts
from sigmaq_db.queries.waiting import Demand
from sigmaq_db.reading import Row
from sigmaq_db.submissions import Origin
from sigmaq_db.tokens import Holder

_LINGER_SECONDS = 15.0  # longer than any client pauses between two requests
_FEW_JOBS = 1000  # followers of more are checked apart, so that their cost delays no others


class Question(NamedTuple):
    """What a request asks. Equal questions have equal answers for as long as SQL is unchanged."""

    route: str
    holder: Holder
    secret: str | None  # None for the coordinator's own token, which cannot be revoked
    ids: tuple[tuple[int, int], ...]  # ranges of jobs, in order and apart
    next_key: str | None = None  # a submission with this idempotency key is news
    details: Hashable = None  # whatever else the answer depends on


class Signal:
    """An event for one coroutine, which any thread may set."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._event = asyncio.Event()

    def set(self) -> None:
        with suppress(RuntimeError):  # the server has stopped
            self._loop.call_soon_threadsafe(self._event.set)

    async def wait(self, seconds: float) -> None:
        timer = self._loop.call_later(seconds, self._event.set)
        await self._event.wait()
        timer.cancel()
        self._event.clear()


class Follower:
    """A question with its last answer, which outlives a request so that a repeat needs no query."""

    def __init__(self, question: Question) -> None:
        self.question = question
        self.has_few_jobs = sum(last - first + 1 for first, last in question.ids) <= _FEW_JOBS
        self.origin = Origin(question.holder, question.next_key)
        self.signal = Signal()
        self.created_at = time.monotonic()
        self.asked_at = self.created_at  # when the present request arrived
        self.answer: Row = {}
        self.stale = True  # whether `answer` must be read again
        self.is_reading = False
        self.thorough = False  # whether `answer` has obstacles and missing jobs too
        self.confirmed_at = -math.inf  # `answer` was true, and the token good, at or after this
        self.finished = False  # whether the answer leaves nothing to wait for
        # If this is set, `recorded` wakes the follower only once this many of its jobs have ended.
        self.ends_awaited: int | None = None
        self.ends_heard = 0
        # What `answer` was made from, for the watcher to compare with.
        self.fingerprint: Hashable = None
        self.obstacles: list[str] = []
        self.demands: frozenset[Demand] | None = None
        self.demands_read_at = -math.inf

    def wake(self) -> None:
        self.stale = True
        self.signal.set()

    def count_among(self, jobs: Sequence[int]) -> int:
        """Return how many of `jobs`, which must be sorted, this follower asks about."""
        ids = self.question.ids
        if not (ids and jobs) or jobs[-1] < ids[0][0] or jobs[0] > ids[-1][1]:
            return 0
        if len(ids) <= len(jobs):
            return sum(
                bisect_left(jobs, last + 1) - bisect_left(jobs, first) for first, last in ids
            )
        places = ((job, bisect_left(ids, job, key=lambda ends: ends[1])) for job in jobs)
        return sum(place < len(ids) and ids[place][0] <= job for job, place in places)


class Followers:
    """The registry of followers, which wakes those whose answer may have changed."""

    def __init__(self) -> None:
        self.closed = False
        self.waiting: set[Follower] = set()  # those with a request open
        # This set also has the followers that are between two requests, which must not miss what
        # happens in that gap.
        self._all: set[Follower] = set()
        self.by_route = Counter[str]()  # how many of all there are
        self.checks: list[Signal] = []  # each hurries one of the watcher's checks
        self._between = defaultdict[Question, dict[Follower, asyncio.TimerHandle]](dict)

    @contextmanager
    def attending(self, question: Question) -> Iterator[Follower]:
        """Yield a follower for one request, reusing that of an earlier, equal question if any."""
        if earlier := self._between.get(question):
            follower = next(reversed(earlier))
            self._take(follower)
            follower.asked_at = time.monotonic()
        else:
            follower = Follower(question)
            self._all.add(follower)
            self.by_route[question.route] += 1
        self.waiting.add(follower)
        try:
            yield follower
        finally:
            self.waiting.discard(follower)
            if follower.finished:
                self._forget(follower)
            else:
                timer = asyncio.get_running_loop().call_later(_LINGER_SECONDS, self._drop, follower)
                self._between[question][follower] = timer

    def recorded(self, jobs: Sequence[JobCounts]) -> None:
        """Wake the followers of these jobs, which have ended or have had tasks end."""
        changed = sorted(job.id for job in jobs)
        ended = sorted(job.id for job in jobs if job.finished_at is not None)
        for follower in self._all.copy():
            if follower.ends_awaited is None:
                if follower.count_among(changed):
                    follower.wake()
            elif count := follower.count_among(ended):
                follower.ends_heard += count
                if follower.ends_heard >= follower.ends_awaited:
                    follower.wake()
        if any(job.state in ("failed", "cancelled") for job in jobs):
            self.check_all()

    def submitted(self, key: str | None) -> None:
        """Wake the followers that wait for a submission with this idempotency key."""
        for follower in self._all.copy():
            if key and follower.question.next_key == key:
                follower.wake()

    def check_all(self) -> None:
        """Make the watcher check now, as a failure or cancellation may end any dependent job."""
        for check in self.checks if self.waiting else ():
            check.set()

    def close(self) -> None:
        self.closed = True
        for follower in self.waiting.copy():
            follower.signal.set()

    def _take(self, follower: Follower) -> None:
        alike = self._between[follower.question]
        alike.pop(follower).cancel()
        if not alike:
            del self._between[follower.question]

    def _drop(self, follower: Follower) -> None:
        self._take(follower)
        self._forget(follower)

    def _forget(self, follower: Follower) -> None:
        self._all.discard(follower)
        self.by_route[follower.question.route] -= 1
