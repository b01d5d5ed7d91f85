"""Waiting in view of a person: progress, the reason for a delay, and the outcome."""

import math
import sys
import time
from collections.abc import Callable

import typer

from sigmaq.client import waiting
from sigmaq.client.api import Api, Document
from sigmaq.client.jobs import describe_failure
from sigmaq.client.waiting import Progress
from sigmaq.text.wording import counted
from sigmaq_cli import exits
from sigmaq_cli.output import note, one_line, say
from sigmaq_cli.progress import progress
from sigmaq_cli.remote.display import elapsed, from_now, selector_for
from sigmaq_cli.remote.labels import Labels

_EXPLAIN_EVERY_SECONDS = 2.0  # An explanation reads whole orders, so it costs more than a poll.
# The interval between explanations grows to this fraction of the time waited so far.
_EXPLAIN_PER_SECOND_WAITED = 0.1
_LISTED_FAILURES = 10
_QUOTED_LINES = 5


def watch(api: Api, ids: list[int], timeout: float | None) -> list[Document]:
    """Wait under a progress bar, and return the jobs."""
    warn, remark = obstacle_notes(), _Remark(ids)

    def report(now: Progress) -> None:
        warn(now)
        show(now.tasks_ended, now.tasks, "waiting" if now.obstacles else remark.text)

    try:
        with progress() as show:
            return waiting.wait(api, ids, timeout, report, remark.renew)
    except KeyboardInterrupt:
        note(f"stopped waiting, and the work goes on: `sigmaq cancel {selector_for(ids)}` ends it")
        raise


def obstacle_notes() -> Callable[[Progress], None]:
    """Return a callback that prints each obstacle once, when it appears."""
    reported: list[str] = []

    def warn(now: Progress) -> None:
        for obstacle in now.obstacles:
            if obstacle not in reported:
                note(f"waiting: {obstacle}")
        reported[:] = now.obstacles

    return warn


def print_outcome(jobs: list[Document]) -> None:
    if len(jobs) == 1:
        (job,) = jobs
        say(f"job {job['id']} {job['state']} after {elapsed(job)}")
        return
    states = [job["state"] for job in jobs]
    counts = [f"{states.count(state):,} {state}" for state in sorted(set(states), reverse=True)]
    say(", ".join([f"{counted(len(jobs), 'job')} ended", *counts]))


def exit_if_failed(jobs: list[Document], api: Api | None = None) -> None:
    """If any job failed or was cancelled, say so and exit with `JOB_FAILED`.

    With `api`, also print the end of the first failure's standard error.
    """
    failed = [job for job in jobs if job["state"] in ("failed", "cancelled")]
    for job in failed[:_LISTED_FAILURES]:
        note(one_line(describe_failure(job)))
    if failed[_LISTED_FAILURES:]:
        note(f"and {len(failed) - _LISTED_FAILURES:,} more: see `sigmaq jobs --state failed`")
    readable = (job for job in failed if job["state"] == "failed" and not job.get("restricted"))
    if api and (first := next(readable, None)):
        _quote_failure(api.persistent(), first["id"])
    if failed:
        raise typer.Exit(exits.JOB_FAILED)


def _quote_failure(api: Api, job: int) -> None:
    wanted = {"state": ["failed", "lost"], "final": True}
    page = api.get(f"/v1/jobs/{job}/attempts", output=True, limit=1, **wanted)
    for attempt in page["attempts"]:
        label = Labels(api, job)(attempt)
        for line in attempt["stderr"].splitlines()[-_QUOTED_LINES:]:
            note(f"  {label}: {line}")
    output = f"`sigmaq logs {job} --failed` has the output; " if page["attempts"] else ""
    note(f"{output}`sigmaq retry {job}` runs the rest again")


class _Remark:
    """The text beside the progress bar: a count for several jobs, or the forecast for one."""

    def __init__(self, ids: list[int]) -> None:
        self.text = ""
        self._ids = ids
        self._began = time.monotonic()
        self._due = self._began + _EXPLAIN_EVERY_SECONDS / 4
        self._explained: Progress | None = None

    def renew(self, api: Api, now: Progress) -> float:
        """Returns the seconds until the words should be renewed, if nothing happens sooner."""
        if len(self._ids) != 1:
            self.text = f"{now.jobs_ended:,}/{now.jobs:,} jobs"
            return math.inf
        # Without a terminal the text is printed only when progress changes.
        is_shown = sys.stderr.isatty() or now != self._explained
        if now.jobs_ended or now.obstacles or not is_shown:
            return math.inf
        if time.monotonic() >= self._due:
            answer = api.get(f"/v1/jobs/{self._ids[0]}/explain")
            finish = from_now(answer["predicted_finish_at"])
            forecast = f"ends {finish}; " if finish.startswith("in ") else ""
            self.text = forecast + answer["summary"]
            self._explained = now
            rest = (time.monotonic() - self._began) * _EXPLAIN_PER_SECOND_WAITED
            self._due = time.monotonic() + max(rest, _EXPLAIN_EVERY_SECONDS)
        return max(self._due - time.monotonic(), 0.0)
