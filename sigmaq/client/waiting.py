"""Waiting for jobs, with one small request that the coordinator holds until it has news."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from sigmaq.client.api import Api, Document
from sigmaq.client.jobs import as_ranges, fetch
from sigmaq.client.long_polling import LongPoll
from sigmaq.errors import InputError, WaitTimeoutError
from sigmaq.text.seconds import spell_seconds
from sigmaq.text.wording import counted

# A request gets at least this long for its answer, however near the timeout is.
_LEAST_PATIENCE_SECONDS = 2.0
# A request that asks to be held may be answered at once: an earlier release cannot hold it, and a
# proxy may remove the header that asks. The next request is then put off, or `wait` would spin.
_SHORTEST_ROUND_SECONDS = 0.5
_COUNTS = ("jobs", "jobs_ended", "tasks", "tasks_ended")


class Progress(NamedTuple):
    jobs: int
    jobs_ended: int
    tasks: int
    tasks_ended: int
    obstacles: list[str]  # what keeps tasks from starting, each with the way out


Look = Callable[[Api, Progress], float]


def wait(
    api: Api,
    ids: list[int],
    timeout: float | None,
    report: Callable[[Progress], None],
    look: Look = lambda *_: math.inf,
) -> list[Document]:
    """The jobs, once all have ended.

    `report` hears of every request. `look` follows each that was answered, and may ask for more.
    It returns the seconds after which it wants another turn even if there is no news.
    """
    if timeout is not None and not timeout >= 0:
        raise InputError(f"the timeout is {timeout}, but must be 0 or more seconds")
    began = time.monotonic()
    deadline = began + (math.inf if timeout is None else timeout)
    waiter, long_poll = _Waiter(ids, look), LongPoll(api)
    while True:
        asked_at = time.monotonic()
        left = max(deadline - asked_at, 0.0)
        hold = min(left, waiter.longest_hold)
        ended = long_poll.ask(waiter.poll, hold, left + _LEAST_PATIENCE_SECONDS)
        if ended is not None:
            return ended
        progress = waiter.progress
        if long_poll.obstacles:
            progress = progress._replace(obstacles=long_poll.obstacles)
        report(progress)
        now = time.monotonic()
        if now >= deadline:
            raise WaitTimeoutError(_timed_out(progress, now - began))
        rest_of_round = asked_at + min(hold, _SHORTEST_ROUND_SECONDS) - now
        time.sleep(min(max(long_poll.pause, rest_of_round), deadline - now))


class _Waiter:
    """The state of one `wait`: the latest progress of its jobs, in parts that fit a request."""

    def __init__(self, ids: list[int], look: Look) -> None:
        self.progress = Progress(len(ids), 0, 0, 0, [])
        self.longest_hold = 0.0
        self._ids = ids
        self._look = look
        self._ranges = as_ranges(ids)
        self._parts: dict[str, Document] = {}  # the latest answer for each of the ranges

    def poll(self, holding: Api) -> list[Document] | None:
        """The jobs, if all have ended.

        Scattered ids take several requests. Only the first unfinished part's is held, which loses
        no time, since the wait cannot end before that part has.
        """
        prompt = holding.limited(holding.timeout, 0.0, hold=0.0)
        for place, ranges in enumerate(filter(self._is_unfinished, self._ranges)):
            seen = self._parts.get(ranges, {}).get("seen")
            part = (prompt if place else holding).get("/v1/progress", ids=ranges, seen=seen)
            self._parts[ranges] = part
        parts = self._parts.values()
        totals = {name: sum(part[name] for part in parts) for name in _COUNTS}
        if totals["jobs"] < len(set(self._ids)):
            fetch(prompt, self._ids)  # This raises an error that names the missing job.
        obstacles = dict.fromkeys(obstacle for part in parts for obstacle in part["obstacles"])
        self.progress = Progress(**totals, obstacles=list(obstacles))
        self.longest_hold = self._look(prompt, self.progress)
        if totals["jobs_ended"] < totals["jobs"]:
            return None
        # Each page is repeated by itself, or a lossy link would keep sending us back to the first.
        return fetch(holding.limited(holding.timeout, _LEAST_PATIENCE_SECONDS), self._ids)

    def _is_unfinished(self, ranges: str) -> bool:
        part = self._parts.get(ranges)
        return not part or part["jobs_ended"] < part["jobs"]


def _timed_out(progress: Progress, waited: float) -> str:
    left = counted(progress.jobs - progress.jobs_ended, "job")
    lines = [f"stopped waiting after {spell_seconds(waited)}, with {left} still going on"]
    return "\n".join(lines + progress.obstacles)
