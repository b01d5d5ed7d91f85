"""Waiting for jobs: one small request a poll, fewer polls as time passes, and through outages."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from sigmaq.client.answers import OutageError
from sigmaq.client.api import Api, Document
from sigmaq.client.jobs import as_ranges, fetch
from sigmaq.errors import InputError, WaitTimeoutError
from sigmaq.text.seconds import spell_seconds
from sigmaq.text.wording import counted

OUTAGE_SECONDS = 300.0  # enough for a restart or an upgrade; a script must not hang for ever

OUTAGE_PAUSE_SECONDS = 0.25  # between futures' tries during one
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0
_PAUSE_PER_SECOND_WAITED = 0.1  # so that the end is noticed at most a tenth late
_PAUSE_PER_SECOND_ASKING = 4.0  # so that a costly poll leaves the coordinator mostly alone
_LEAST_PATIENCE, _MOST_PATIENCE = 2.0, 30.0  # for one answer
_COUNTS = ("jobs", "jobs_ended", "tasks", "tasks_ended")


class Progress(NamedTuple):
    jobs: int
    jobs_ended: int
    tasks: int
    tasks_ended: int
    obstacles: list[str]  # what keeps tasks from starting, each with the way out


def wait(
    api: Api,
    ids: list[int],
    timeout: float | None,
    report: Callable[[Progress], None],
    look: Callable[[Api, Progress], None] | None = None,
) -> list[Document]:
    """The jobs, once all have ended.

    `report` hears of every poll. `look` follows each that was answered, and may ask for more.
    """
    if timeout is not None and not timeout >= 0:
        raise InputError(f"the timeout is {timeout}, but must be 0 or more seconds")
    began = heard = time.monotonic()
    deadline = began + (math.inf if timeout is None else timeout)
    tally, progress = _Tally(ids), Progress(len(ids), 0, 0, 0, [])
    while True:
        asked = time.monotonic()
        brisk = api.limited(min(max(deadline - asked, _LEAST_PATIENCE), _MOST_PATIENCE), 0.0)
        try:
            progress = tally.poll(brisk)
            if look:
                look(brisk, progress)
            if progress.jobs_ended == progress.jobs:
                return fetch(api, ids)
            heard = time.monotonic()
        except OutageError:
            if time.monotonic() - heard > OUTAGE_SECONDS:
                raise
            progress = progress._replace(obstacles=[silence(api)])
        report(progress)
        now = time.monotonic()
        if now >= deadline:
            raise WaitTimeoutError(_timed_out(progress, now - began))
        time.sleep(min(_pause(now - began, heard - asked), deadline - now))


def silence(api: Api) -> str:
    return f"the coordinator at {api.url} does not answer; trying again"


class _Tally:
    def __init__(self, ids: list[int]) -> None:
        self._ids = ids
        self._ranges = as_ranges(ids)
        self._parts: dict[str, Document] = {}

    def poll(self, api: Api) -> Progress:
        for ranges in self._ranges:
            part = self._parts.get(ranges)
            if not part or part["jobs_ended"] < part["jobs"]:
                self._parts[ranges] = api.get("/v1/progress", ids=ranges)
        parts = self._parts.values()
        totals = {name: sum(part[name] for part in parts) for name in _COUNTS}
        if totals["jobs"] < len(set(self._ids)):
            fetch(api, self._ids)  # names the job that is missing
        obstacles = dict.fromkeys(obstacle for part in parts for obstacle in part["obstacles"])
        return Progress(**totals, obstacles=list(obstacles))


def _pause(waited: float, asking: float) -> float:
    usual = min(max(waited * _PAUSE_PER_SECOND_WAITED, _SHORTEST_PAUSE), _LONGEST_PAUSE)
    return max(usual, min(asking * _PAUSE_PER_SECOND_ASKING, 10 * _LONGEST_PAUSE))


def _timed_out(progress: Progress, waited: float) -> str:
    left = counted(progress.jobs - progress.jobs_ended, "job")
    lines = [f"stopped waiting after {spell_seconds(waited)}, with {left} still going on"]
    return "\n".join(lines + progress.obstacles)
