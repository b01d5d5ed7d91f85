"""Keeps jobs that cannot start for a long time out of plans, and forecasts them separately.

A plan leaves out the jobs that cannot start before all imminent tasks have, since those jobs
change neither the order nor the forecast of that work. Their own forecast comes from a survey: a
plan for all open jobs, which no worker waits for, and which is renewed only when it may be wrong.
"""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.distant import IMMINENT_SECONDS, Distant
from sigmaq.backlog.fleet import Machines
from sigmaq.backlog.snapshot import Snapshot
from sigmaq.planning.choosing import is_too_large_to_simulate
from sigmaq.planning.decision import Decision
from sigmaq.scheduling.problem.instance import work_of
from sigmaq_coordinator.engine.plan import NewBatches, Plan, Survey

log = logging.getLogger(__name__)

_HORIZON_MARGIN = 1.25  # so that estimates can grow a little without costing a second plan
_SURVEY_REST = 20  # times as long as the last survey took
_SURVEY_LIFE_SECONDS = 60.0  # learned durations change, so a plan after this renews the survey
_NOTICEABLE = 0.01  # the share by which the wait for imminent work must change to renew it

_Submit = Callable[[Callable[[], Survey]], Future[Survey]]


class ImminentSpan(NamedTuple):
    """How far into the future a plan's imminent work goes."""

    last_start: float
    last_end: float

    @classmethod
    def of(cls, decision: Decision) -> "ImminentSpan | None":
        """Return the span, or None if no jobs are distant.

        This must be quick: it runs before the plan is published, so new jobs wait for it.
        """
        snapshot = decision.snapshot
        if not snapshot.distant:
            return None
        pending = snapshot.pending
        counted = (snapshot.distant.imminent[snapshot.job_rows] & ~snapshot.stalled)[pending.job]
        counted &= pending.release <= IMMINENT_SECONDS
        if is_too_large_to_simulate(snapshot):
            start = end = _seconds_of_work(snapshot, counted)
        else:
            start, end = (
                np.maximum.reduceat(times, pending.first_task[:-1]).max(initial=0.0, where=counted)
                for times in (decision.timetable.start, decision.timetable.end)
            )
        return cls(snapshot.now + start, snapshot.now + snapshot.jobs.busy_for.max(initial=end))


class DistantJobs:
    """Chooses the horizon of each plan, and decides when to run a survey."""

    def __init__(self) -> None:
        self.horizon = -math.inf  # the next plan must have the jobs that can start by this time
        # A finished survey stays here until the next plan carries it to the recorder.
        self.finished: Survey | None = None
        self._distant: Distant | None = None  # as of the latest snapshot
        self._machines: Machines | None = None
        self._unpredicted: NewBatches = {}
        self._running: Future[Survey] | None = None
        self._outdated = False
        # This is when imminent work ends, or 0 if it ends before any distant job can start.
        self._surveyed_end = -math.inf
        self._began = self._rest_until = -math.inf

    @property
    def count(self) -> int:
        return len(self._distant.keys) if self._distant else 0

    def note_snapshot(self, snapshot: Snapshot, new_batches: NewBatches) -> NewBatches:
        """Return the new batches whose jobs are all in the snapshot. A survey predicts the rest."""
        before, after = self._distant, snapshot.distant
        same = before and after and snapshot.machines is self._machines and _same(before, after)
        self._distant, self._machines = after, snapshot.machines
        if not self.count:
            self._outdated = bool(self._unpredicted)
            return new_batches
        self._outdated |= not same or time.monotonic() > self._began + _SURVEY_LIFE_SECONDS
        included, whole = set(snapshot.jobs.key.tolist() if new_batches else ()), {}
        for batch, jobs in new_batches.items():
            present = sum(job.id in included for job in jobs)
            if present == len(jobs):
                whole[batch] = jobs
                continue
            self._unpredicted[batch], self._outdated = jobs, True
            if present:  # a batch cannot be predicted once one of its jobs has ended
                self._rest_until = -math.inf
        return whole

    def note_span(self, span: ImminentSpan | None, now: float) -> bool:
        """Returns whether the plan left out a job that will compete with its tasks."""
        if span is None or self._distant is None:
            self.horizon = -math.inf
            return False
        self.horizon = now + _HORIZON_MARGIN * (span.last_start - now)
        first_start = self._distant.first_start
        end = span.last_end if span.last_end > first_start else 0.0
        if abs(end - self._surveyed_end) > _NOTICEABLE * max(end - now, 0.0):
            self._surveyed_end = end
            self._outdated |= bool(self.count)
        return span.last_start >= first_start

    def survey_at(self) -> float:
        """When the next survey is due, on the monotonic clock."""
        return self._rest_until if self._outdated and not self._running else math.inf

    def begin_survey(self, planning: Callable[[], Decision], submit: _Submit) -> None:
        """Start a survey in the background. `planning` makes the decision for all open jobs."""
        began, batches = time.monotonic(), self._unpredicted
        left_out = self._distant.keys if self._distant else np.zeros(0, np.int64)

        def survey() -> Survey:
            decision = planning()
            # The decision caches its forecast, so computing it here spares the recorder.
            decision.forecast()
            seconds = time.monotonic() - began
            return Survey(Plan(decision, decision.snapshot.now, seconds, batches), left_out)

        self._began, self._outdated, self._unpredicted = began, False, {}
        self._running = submit(survey)

    def collect_survey(self) -> None:
        if self.finished or not (self._running and self._running.done()):
            return
        if error := self._running.exception():
            log.error("could not forecast the jobs with distant releases", exc_info=error)
        else:
            self.finished = self._running.result()
        now = time.monotonic()
        rest = min(_SURVEY_REST * (now - self._began), _SURVEY_LIFE_SECONDS)
        self._running, self._rest_until = None, now + rest


def _same(one: Distant, other: Distant) -> bool:
    return np.array_equal(one.keys, other.keys) and np.array_equal(one.weights, other.weights)


def _seconds_of_work(snapshot: Snapshot, counted: NDArray[np.bool_]) -> float:
    """Roughly how long these subjobs keep the busiest cluster occupied.

    Movable work counts wholly at its first site, which errs towards keeping jobs in the plan.
    """
    pending, shaped = snapshot.pending, snapshot.shaped
    work = work_of(pending) * counted * (shaped.demands.cpus if shaped else 1)
    first = pending.first_machine[:-1]
    queued = np.bincount(pending.cluster, work, len(first))
    running = np.add.reduceat(pending.free_at * pending.speed, first)
    seconds = (queued + running) / np.add.reduceat(pending.speed, first)
    return float(seconds.max(initial=0.0, where=queued > 0))
