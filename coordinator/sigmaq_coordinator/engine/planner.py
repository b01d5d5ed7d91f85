"""Decides when to plan, and plans on other threads so that nothing waits for it."""

import logging
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import TypeVar

from sigmaq.backlog.snapshot import Snapshot
from sigmaq.planning.deciding import decide, improve
from sigmaq.planning.decision import Decision
from sigmaq.scheduling.policy import Policy
from sigmaq_coordinator.engine.context import Context
from sigmaq_coordinator.engine.distant_jobs import DistantJobs, ImminentSpan
from sigmaq_coordinator.engine.plan import NewBatches, Plan

log = logging.getLogger(__name__)

_T = TypeVar("_T")

_QUICK_SECONDS = 0.005  # a plan this quick is worth waiting for in the same pass
_PROMPT_SECONDS = 1.0
_LEAST_REST_SECONDS = 0.02
_LONGEST_REST_SECONDS = 0.25
_DRIFT_REST_SECONDS = 0.5
_QUIET_BEFORE_SEARCH_SECONDS = 0.25


class Planner:
    """Starts plans, searches for better plans, and surveys.

    After planning for a change it rests in proportion to the plan's cost, so that a burst of
    changes causes only one more plan.
    """

    def __init__(self, context: Context, wake: Callable[[], None]) -> None:
        self._context = context
        self._ledger = context.ledger
        self._wake = wake
        self._threads = ThreadPoolExecutor(3, thread_name_prefix="planner")  # plan, search, survey
        self._distant = DistantJobs()
        # These are the new batches of a plan that has to be made again.
        self._unpredicted: NewBatches = {}
        self._current: Decision | None = None
        self._planning: Future[tuple[Plan, ImminentSpan | None]] | None = None
        self._searching: Future[Decision | None] | None = None
        self._improved: Decision | None = None
        self._outdated = threading.Event()  # stops a search
        # This is true if the last plan followed a change and no search has started from it yet.
        self._for_news = False
        self._planned_at = self._plan_began = self._search_began = -math.inf
        self._rest_until = self._drift_rest_until = self._search_rest_until = 0.0

    def step(self) -> Plan | None:
        """Start whatever is due, and return a plan if one has just been made."""
        self._end_search()
        self._distant.collect_survey()
        if len(self._ledger.jobs) <= self._distant.count:
            self._rest_until = 0.0  # the burst is over, and the next job need not wait for more
        if self._ledger.needs_plan:
            self._outdated.set()
        if not self._planning and self._plan_due():
            self._plan_began = time.monotonic()
            self._planning = self._begin_plan()
            wait([self._planning], _QUICK_SECONDS)
        if time.monotonic() >= self._distant.survey_at():
            self._begin_survey()
        if self._planning and self._planning.done():
            return self._end_plan(*self._planning.result())
        if time.monotonic() >= self._search_at():
            self._begin_search()
        return None

    def seconds_to_next_step(self) -> float:
        times = [self._search_at(), self._distant.survey_at()]
        if not self._planning and self._has_news():
            times.append(self._rest_until)
        if not (self._planning or self._searching) and self._hides_a_long_task():
            times.append(self._drift_rest_until)
        return min(times) - time.monotonic()

    @property
    def busy_for(self) -> float:
        """Seconds since the plan that is being made was begun."""
        return time.monotonic() - self._plan_began if self._planning else 0.0

    def close(self) -> None:
        self._outdated.set()
        self._threads.shutdown(wait=False, cancel_futures=True)

    def _has_news(self) -> bool:
        return bool(self._ledger.needs_plan or self._improved or self._distant.finished)

    def _hides_a_long_task(self) -> bool:
        """Whether the stored plan may name a subjob's shortest task that has started since.

        `explain` judges by that task whether a worker's lifetime is long enough for the rest.
        """
        clusters = self._ledger.clusters.values()
        return self._ledger.backlog.out_of_turn and any(each.has_lifetimes for each in clusters)

    def _plan_due(self) -> bool:
        if self._has_news():
            return time.monotonic() >= self._rest_until
        if self._searching or time.monotonic() < self._drift_rest_until:
            return False
        backlog = self._ledger.backlog
        return self._hides_a_long_task() or backlog.replan_due(self._context.clock.now())

    def _begin_plan(self) -> Future[tuple[Plan, ImminentSpan | None]]:
        ledger, began, now = self._ledger, time.monotonic(), self._context.clock.now()
        survey, self._distant.finished = self._distant.finished, None
        self._for_news = ledger.needs_plan or (self._for_news and survey is not None)
        new_batches, self._unpredicted = self._unpredicted | self._take_new_batches(), {}
        now = self._lone_submission(new_batches, now) or now
        snapshot = ledger.backlog.snapshot(now, self._distant.horizon)
        new_batches = self._distant.note_snapshot(snapshot, new_batches)
        previous = [each for each in (self._current, self._improved) if each]
        ledger.needs_plan, self._improved = False, None

        def plan() -> tuple[Plan, ImminentSpan | None]:
            decision = _decide_somehow(snapshot, self._context.settings.policy, previous)
            span = ImminentSpan.of(decision)
            return Plan(decision, now, time.monotonic() - began, new_batches, survey), span

        return self._submit(plan)

    def _begin_survey(self) -> None:
        snapshot = self._ledger.backlog.survey(self._context.clock.now())
        planning = partial(_decide_somehow, snapshot, self._context.settings.policy, [])
        self._distant.begin_survey(planning, self._submit)

    def _end_plan(self, plan: Plan, span: ImminentSpan | None) -> Plan:
        if self._distant.note_span(span, plan.planned_at):
            self._ledger.needs_plan = True
            self._unpredicted, plan = plan.new_batches, plan._replace(new_batches={})
        self._current, self._planning, self._planned_at = plan.decision, None, time.monotonic()
        rest = min(
            max(_LEAST_REST_SECONDS, 4 * plan.seconds), max(_LONGEST_REST_SECONDS, plan.seconds)
        )
        self._rest_until = self._planned_at + rest * self._for_news
        self._drift_rest_until = self._planned_at + max(_DRIFT_REST_SECONDS, 20 * plan.seconds)
        self._context.metrics.planning_time.observe(plan.seconds)
        return plan

    def _lone_submission(self, new_batches: NewBatches, now: float) -> float | None:
        """Return the submission time of a batch that is new and the only work, or else None.

        Such a batch is planned as of that time, as `sigmaq plan` would plan it, so that the
        service's own delay shows in the measured cost and not in the prediction.
        """
        jobs = next(iter(new_batches.values()), [])
        lone = jobs and len(jobs) == len(self._ledger.jobs)
        return (
            jobs[0].submitted_at if lone and now - jobs[0].submitted_at < _PROMPT_SECONDS else None
        )

    def _take_new_batches(self) -> NewBatches:
        """Remove and return the unpredicted batches whose subjobs each have a working site."""
        ledger = self._ledger
        ready = [
            batch
            for batch, jobs in ledger.unplanned.items()
            if all(
                not job.stopping and any(each.working for each in ledger.clusters.at(subjob.sites))
                for job in jobs
                for subjob in job.record.subjobs
            )
        ]
        return {batch: [job.record for job in ledger.unplanned.pop(batch)] for batch in ready}

    def _search_at(self) -> float:
        """Return when to search for a better plan, on the monotonic clock, or infinity."""
        settings = self._context.settings
        busy = self._planning or self._searching or self._ledger.needs_plan
        searches = settings.policy.algorithm == "auto" and settings.time_limit > 0
        rivals = len(self._ledger.jobs) - self._distant.count > 1
        if busy or not (searches and self._for_news and rivals):
            return math.inf
        return max(self._planned_at + _QUIET_BEFORE_SEARCH_SECONDS, self._search_rest_until)

    def _begin_search(self) -> None:
        assert self._current
        settings, decision = self._context.settings, self._current
        self._outdated, self._for_news = threading.Event(), False
        self._search_began, stop = time.monotonic(), self._outdated.is_set
        self._searching = self._submit(
            lambda: improve(decision.snapshot, settings.policy, decision, settings.time_limit, stop)
        )

    def _end_search(self) -> None:
        if self._searching and self._searching.done():
            if error := self._searching.exception():
                log.error("the search for a better plan failed", exc_info=error)
            self._improved, self._searching = None if error else self._searching.result(), None
            now = time.monotonic()
            self._search_rest_until = now + 2 * (now - self._search_began)

    def _submit(self, work: Callable[[], _T]) -> Future[_T]:
        future = self._threads.submit(work)
        future.add_done_callback(lambda _: self._wake())
        return future


def _decide_somehow(snapshot: Snapshot, policy: Policy, previous: list[Decision]) -> Decision:
    """Plan by the policy, or by wspt if that raises, so that one backlog cannot stop the queue."""
    try:
        return decide(snapshot, policy, previous)
    except Exception:
        log.exception("%s failed, so this plan is by wspt", policy.algorithm)
        return decide(snapshot, Policy("wspt"))
