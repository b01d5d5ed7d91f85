"""One watcher for all waiting requests. It wakes those whose answer may have changed.

The planning coordinator wakes followers as it records their tasks. The watcher finds in SQL
whatever that misses: every change on a standby, another coordinator's submissions and
cancellations, jobs that fall with their parent, revoked tokens, and obstacles.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import cache
from heapq import nsmallest
from operator import attrgetter
from typing import NamedTuple

from anyio import CapacityLimiter, to_thread

from sigmaq_coordinator.followers import Follower, Signal
from sigmaq_coordinator.service import Coordinator
from sigmaq_coordinator.waiters.obstacles import Obstacles
from sigmaq_db import submissions, tokens
from sigmaq_db.database import Connection, DatabaseError
from sigmaq_db.queries.fingerprints import fingerprints

log = logging.getLogger(__name__)

_LONGEST_REST_SECONDS = 10.0
# Even a hurried check first rests for this multiple of the last one's duration, which spares the
# database.
_REST_PER_SECOND = 4
# Nothing else wakes a standby's followers, so it checks the new ones more often.
_NEW_SECONDS, _NEW_JOBS_SECONDS = 0.5, 0.02
# Obstacles reach all followers together and are not urgent, so only this many are woken at once.
_WOKEN_AT_ONCE = 20

# A check wakes some followers, and returns whether it has left work that should be done soon.
_Check = Callable[[Connection, list[Follower]], bool]


class _Pace(NamedTuple):
    seconds: float  # between two checks, at least
    share: float  # of a core; costly checks are spaced out to keep within it


class _Cost(NamedTuple):
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    is_unfinished: bool = False

    @property
    def least_rest(self) -> float:
        return min(self.seconds * _REST_PER_SECOND, _LONGEST_REST_SECONDS)


_JOBS, _OBSTACLES = _Pace(0.25, 0.0125), _Pace(0.5, 0.005)


class Watcher:
    """Polls SQL for all waiting followers together, at a pace that limits its CPU use."""

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._followers = coordinator.followers
        self._arrival = asyncio.Event()
        self._arrivals: set[Follower] = set()

    async def run(self) -> None:
        """Run all the periodic checks until this task is cancelled."""
        await asyncio.gather(
            self._repeat(_check_jobs, lambda each: each.has_few_jobs, _JOBS),
            self._repeat(_check_jobs, lambda each: not each.has_few_jobs, _JOBS),
            self._repeat(self._check_obstacles, lambda each: each.thorough, _OBSTACLES),
            self._check_new_followers(),
        )

    def note_arrival(self, follower: Follower) -> None:
        """Have a new follower checked more often at first, if this coordinator is a standby."""
        if not self._coordinator.planning and _is_new(follower):
            self._arrivals.add(follower)
            self._arrival.set()

    async def _repeat(self, check: _Check, wanted: Callable[[Follower], bool], pace: _Pace) -> None:
        # Each check has its own thread, as the API's threads may all be busy.
        thread = CapacityLimiter(1)
        self._followers.checks.append(hurry := Signal())
        while True:
            followers = list(filter(wanted, self._followers.waiting))
            cost = await self._check(check, followers, thread)
            await asyncio.sleep(cost.least_rest)
            if not cost.is_unfinished:
                rest = min(max(pace.seconds, cost.cpu_seconds / pace.share), _LONGEST_REST_SECONDS)
                await hurry.wait(rest - cost.least_rest)

    async def _check_new_followers(self) -> None:
        thread = CapacityLimiter(1)
        cost = _Cost()
        while await self._arrival.wait():
            await asyncio.sleep(max(cost.least_rest, _NEW_JOBS_SECONDS))
            self._arrivals = set(filter(_is_new, self._arrivals & self._followers.waiting))
            if not self._arrivals:
                self._arrival.clear()
            cost = await self._check(_check_jobs, list(self._arrivals), thread)

    async def _check(
        self, check: _Check, followers: list[Follower], thread: CapacityLimiter
    ) -> _Cost:
        def timed() -> _Cost:
            began, cpu = time.monotonic(), time.thread_time()
            unfinished = False
            try:
                with self._coordinator.database.read() as connection:
                    unfinished = check(connection, followers)
            except DatabaseError:
                pass  # Each request meets the same error itself, before it is answered.
            except Exception:
                log.exception("could not check for waiting clients' news")
            return _Cost(time.monotonic() - began, time.thread_time() - cpu, unfinished)

        return await to_thread.run_sync(timed, limiter=thread) if followers else _Cost()

    def _check_obstacles(self, connection: Connection, followers: list[Follower]) -> bool:
        """Wake some of the followers whose obstacles have changed. Return whether more remain."""
        coordinator = self._coordinator
        obstacles, trouble = Obstacles(connection, coordinator.clock.now()), coordinator.trouble
        followers = [each for each in followers if not (each.stale or each.is_reading)]
        unread = [each for each in followers if each.demands is None and obstacles.possible]
        # Demands seldom change unless the jobs do, so they are otherwise read again in turns.
        oldest = nsmallest(1, followers, key=attrgetter("demands_read_at"))
        for follower in unread[:_WOKEN_AT_ONCE] or oldest:
            obstacles.read_demands(follower)
        changed = [
            follower
            for follower in followers
            if follower.obstacles != obstacles.of(follower, trouble)
        ]
        for follower in changed[:_WOKEN_AT_ONCE]:
            follower.wake()
        return max(len(unread), len(changed)) > _WOKEN_AT_ONCE


def _is_new(follower: Follower) -> bool:
    return follower.has_few_jobs and time.monotonic() < follower.created_at + _NEW_SECONDS


def _check_jobs(connection: Connection, followers: list[Follower]) -> bool:
    """Wake the followers whose jobs changed, whose awaited submission came or token was revoked.

    Always return False, as no work is left for a later check.
    """
    began = time.monotonic()  # a snapshot begins with its first query
    found = fingerprints(connection, [each.question.ids for each in followers])
    used = submissions.used(connection, [each.origin for each in followers])
    is_revoked = cache(lambda secret: secret and not tokens.find(connection, secret))
    for follower, fingerprint in zip(followers, found, strict=True):
        if follower.is_reading or follower.confirmed_at > began:
            continue  # The follower's own reading is newer than this check's.
        # A token is checked once for each request, as on any other route.
        if (
            fingerprint != follower.fingerprint
            or (used and follower.origin in used)
            or (follower.confirmed_at < follower.asked_at and is_revoked(follower.question.secret))
        ):
            follower.wake()
            follower.fingerprint = fingerprint
        elif follower.asked_at <= began:
            follower.confirmed_at = began
    return False
