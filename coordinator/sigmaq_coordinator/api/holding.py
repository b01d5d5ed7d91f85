"""Long polling: holding a request open until there is news of its jobs.

Urgent news, such as the end that a client awaits, is answered at once. Lesser news, such as a start
or an obstacle, is delayed briefly in case more follows.
"""

import asyncio
import hashlib
import math
import re
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Annotated, NamedTuple

from fastapi import FastAPI, Header, HTTPException

from sigmaq.open_files import COORDINATOR_FILES, allow_open_files
from sigmaq_coordinator.api.access import require_token
from sigmaq_coordinator.followers import Follower, Question
from sigmaq_coordinator.service import Coordinator
from sigmaq_coordinator.waiters.obstacles import Obstacles
from sigmaq_coordinator.waiters.turns import Turns
from sigmaq_coordinator.waiters.watcher import Watcher
from sigmaq_db.database import Connection
from sigmaq_db.queries.fingerprints import fingerprints
from sigmaq_db.reading import Ranges, Row

Prefer = Annotated[str, Header(description="`wait=20` waits that long for news.")]

_LONGEST_HOLD_SECONDS = 60.0
# Long holds end together on a tick, as requests that come in a burst find the processor's caches
# warm, and cost a quarter of what they would one by one.
_LONG_HOLD_SECONDS, _TICK_SECONDS = 10.0, 2.0
# Readings have their own threads, so that many waiters cannot take all of the API's.
_READING_THREADS = 4
_SPARE_FILES = 256  # for the database, Redis and other requests


class Reading(NamedTuple):
    """The result of reading a request's answer from the database once."""

    answer: Row
    is_urgent: bool  # whether it has news that must not wait
    # This sums up the lesser news other than obstacles, and is falsy if there is none.
    summary: object
    ends_awaited: int | None = None  # see `Follower`


# A `Read` function's second argument says whether lesser news is wanted too.
Read = Callable[[Connection, bool], Reading]


class Patience(NamedTuple):
    """How long a request may be held."""

    seconds: float  # The request is answered after this long, even with no news.
    lesser_news: float  # lesser news is kept back for this long, in case more follows
    seen: str | None  # This is the digest of the lesser news that the client already has.


class Holding:
    """Holds requests open, and reads their answers again when their followers are woken."""

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._threads = Turns(_READING_THREADS)
        files = allow_open_files(COORDINATOR_FILES)
        self._most_held = max(files // 2, files * 3 // 4 - _SPARE_FILES)
        self.watcher = Watcher(coordinator)

    async def answer(
        self, question: Question, read: Read, patience: Callable[[Follower], Patience]
    ) -> Row:
        """Return the answer once it has news or the wait is over.

        The fields `obstacles` and `seen` are added to what `read` returns.
        """
        followers = self._coordinator.followers
        with followers.attending(question) as follower:
            seconds, lesser_news, seen = patience(follower)
            if seconds >= _LONG_HOLD_SECONDS:
                seconds -= (follower.asked_at + seconds) % _TICK_SECONDS
            self.watcher.note_arrival(follower)
            while True:
                waited = time.monotonic() - follower.asked_at
                is_over = waited >= seconds or followers.closed
                thorough = is_over or waited >= lesser_news
                if follower.stale or (thorough and not follower.thorough):
                    await self._refresh(follower, read, thorough or follower.thorough)
                has_news = thorough and follower.answer["seen"] != seen
                if follower.finished or has_news or is_over:
                    if follower.confirmed_at >= follower.asked_at:
                        return follower.answer
                    follower.stale = True
                    continue
                if len(followers.waiting) > self._most_held:
                    raise self._too_many()
                is_settled = follower.thorough and follower.answer["seen"] == seen
                until = seconds if thorough or is_settled else min(seconds, lesser_news)
                await follower.signal.wait(until - (time.monotonic() - follower.asked_at))

    async def _refresh(self, follower: Follower, read: Read, thorough: bool) -> None:
        """Read the follower's answer again. A `thorough` reading includes lesser news."""
        coordinator = self._coordinator

        def refresh() -> None:
            # These are cleared first, so that a change during the reading is not forgotten.
            follower.stale, follower.ends_heard, began = False, 0, time.monotonic()
            with coordinator.database.read() as connection:
                if secret := follower.question.secret:
                    require_token(connection, secret)
                reading = read(connection, thorough)
                follower.obstacles = []
                if not reading.is_urgent and (thorough or follower.has_few_jobs):
                    (follower.fingerprint,) = fingerprints(connection, [follower.question.ids])
                if thorough:
                    obstacles = Obstacles(connection, coordinator.clock.now())
                    obstacles.read_demands(follower)
                    follower.obstacles = obstacles.of(follower, coordinator.trouble)
            lesser = reading.summary, follower.obstacles
            seen = hashlib.sha256(ascii(lesser).encode()).hexdigest() if any(lesser) else None
            follower.answer = reading.answer | {"obstacles": follower.obstacles, "seen": seen}
            follower.finished, follower.thorough = reading.is_urgent, thorough
            follower.ends_awaited, follower.confirmed_at = reading.ends_awaited, began

        follower.is_reading = True
        try:
            await self._threads.run(refresh)
        except BaseException:
            # The follower may be half updated, so it must not be reused for a later request.
            follower.finished = True
            raise
        follower.is_reading = False
        # The awaited ends may have been recorded during the reading, which may have missed them.
        if follower.ends_heard >= (follower.ends_awaited or math.inf):
            follower.wake()

    def _too_many(self) -> HTTPException:
        why = f"{self._most_held:,} clients are waiting, and more need a higher limit on open files"
        return HTTPException(429, why, headers={"Connection": "close"})


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.holding = holding = Holding(app.state.coordinator)
    app.state.known_waiters = {}
    watching = asyncio.create_task(holding.watcher.run())
    try:
        yield
    finally:
        watching.cancel()


def asked_hold(prefer: str) -> float | None:
    """The seconds in a `Prefer` header's `wait`, if it has one."""
    asked = re.search(r"\bwait=([0-9]{1,9}(\.[0-9]{1,9})?)\b", prefer)
    return min(float(asked[1]), _LONGEST_HOLD_SECONDS) if asked else None


def merged(ranges: Ranges) -> tuple[tuple[int, int], ...]:
    """Return the ranges sorted, with those that overlap joined."""
    apart: list[tuple[int, int]] = []
    for first, last in sorted(ranges):
        if apart and first <= apart[-1][1]:
            first, earlier_last = apart.pop()
            last = max(last, earlier_last)
        apart.append((first, last))
    return tuple(apart)
