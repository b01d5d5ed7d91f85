"""Writes plans and their predictions to SQL, on its own thread and never ahead of real work."""

import logging
import math
import threading
import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sigmaq.planning.choosing import is_too_large_to_simulate
from sigmaq.planning.decision import ClusterOrder, Decision
from sigmaq_coordinator.clock import Clock
from sigmaq_coordinator.engine.outlook import outlook
from sigmaq_coordinator.engine.plan import Plan, Survey
from sigmaq_db import plans
from sigmaq_db.bulk import chunks
from sigmaq_db.database import Database, DatabaseError
from sigmaq_db.open_work import JobRecord

log = logging.getLogger(__name__)

_FORECASTS_AT_ONCE = 1000  # about 5 ms of the write lock
_BETWEEN_WRITES_SECONDS = 0.002  # This pause lets a waiting writer take the lock.
_LEAST_REST_SECONDS = 0.1
_LONGEST_REST_SECONDS = 0.4
_RETRY_SECONDS = 1.0
_LEAST_OUTLOOK_SECONDS = 2.0
_OUTLOOK_REST = 50  # times as long as describing a plan took


class Recorder:
    """Stores plans in the background, and rests between writes.

    Of the plans that arrive during a rest it stores only the latest, but it keeps every batch's
    first prediction and every survey.
    """

    def __init__(self, database: Database, algorithm: str, clock: Clock) -> None:
        self._database = database
        self._algorithm = algorithm
        self._clock = clock
        self._recorded: Plan | None = None
        self._renew_at = math.inf
        self._waiting: list[Plan] = []
        self._written: dict[int, float | None] = {}  # the stored forecasts of the plan's jobs
        # These are the stored forecasts of the jobs that the plan leaves out.
        self._surveyed: dict[int, float | None] = {}
        self._has_survey = True  # an earlier epoch may have stored one
        self._changed = threading.Condition()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    def add(self, plan: Plan) -> None:
        with self._changed:
            kept = [each for each in self._waiting if each.new_batches or each.survey]
            # Forecasts of a very large backlog take longer than its plans, and would pile up.
            while (
                kept
                and not kept[-1].survey
                and is_too_large_to_simulate(kept[-1].decision.snapshot)
            ):
                plan = plan._replace(new_batches=kept.pop().new_batches | plan.new_batches)
            self._waiting = [*kept, plan]
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closed.set()
            self._changed.notify()
        self._thread.join(_RETRY_SECONDS)

    def record(self, batch: list[Plan]) -> None:
        latest = batch[-1]
        finishes = finishes_of(latest.decision)
        predictions = [
            each
            for plan in batch
            if plan.new_batches
            for each in self._predictions(
                plan, finishes if plan is latest else finishes_of(plan.decision)
            )
        ]
        record = self._describe(latest, since=-math.inf)
        moved = _moved(finishes, self._written, latest.planned_at)
        leaves_out = _left_out(latest) > 0
        with self._database.write() as connection:
            plans.predict_batches(connection, predictions)
            plans.add_plan(connection, record)
            plans.forecast_jobs(connection, moved[:_FORECASTS_AT_ONCE])
            if self._has_survey and not leaves_out:
                plans.forget_survey(connection)
        self._has_survey &= leaves_out
        self._store_forecasts(moved[_FORECASTS_AT_ONCE:])
        self._written = {job: self._written.get(job) for job in finishes} | dict(moved)
        for job in finishes if self._surveyed else ():
            self._surveyed.pop(job, None)
        self._recorded = latest._replace(survey=None)
        for plan in batch:
            if plan.survey:
                self._record_survey(plan.survey)

    def renew_outlook(self) -> None:
        """Store the next tasks of the last plan again, since a good plan is not replaced."""
        assert self._recorded
        record = self._describe(self._recorded, since=self._clock.now())
        with self._database.write() as connection:
            plans.revise_detail(connection, record)

    def _record_survey(self, survey: Survey) -> None:
        plan, left_out = survey
        everyone = finishes_of(plan.decision)
        wanted = set(left_out.tolist()).difference(self._written)  # a later plan may have some
        finishes = {job: finish for job, finish in everyone.items() if job in wanted}
        predictions = list(self._predictions(plan, everyone))
        detail = {
            name: _columns(order, np.isin(order.jobs, left_out))
            for name, order in plan.decision.clusters.items()
        }
        record = self._with_figures(plan, detail)
        with self._database.write() as connection:
            plans.predict_batches(connection, predictions)
            plans.store_survey(connection, record)
        self._has_survey = True
        moved = _moved(finishes, self._surveyed, plan.planned_at)
        self._store_forecasts(moved)
        self._surveyed = {job: self._surveyed.get(job) for job in finishes} | dict(moved)

    def _store_forecasts(self, finishes: list[tuple[int, float | None]]) -> None:
        for chunk in chunks(finishes, _FORECASTS_AT_ONCE):
            time.sleep(_BETWEEN_WRITES_SECONDS)
            with self._database.write() as connection:
                plans.forecast_jobs(connection, chunk)

    def _run(self) -> None:
        while True:
            with self._changed:
                patience = min(self._renew_at - self._clock.now(), threading.TIMEOUT_MAX)
                self._changed.wait_for(lambda: self._waiting or self._closed.is_set(), patience)
                batch, self._waiting = self._waiting, []
            if not batch and self._closed.is_set():
                return
            began = time.monotonic()
            try:
                self.record(batch) if batch else self.renew_outlook()
            except DatabaseError:
                with self._changed:
                    self._waiting[:0] = batch
                if self._closed.wait(_RETRY_SECONDS):
                    return
            except Exception:
                log.exception("could not record a plan")
                self._renew_at = math.inf
            rest = 4 * (time.monotonic() - began)
            self._closed.wait(
                min(max(rest, _LEAST_REST_SECONDS), max(_LONGEST_REST_SECONDS, rest / 4))
            )

    def _predictions(
        self, plan: Plan, finishes: Mapping[int, float | None]
    ) -> Iterable[plans.Prediction]:
        decision = plan.decision
        for batch, jobs in plan.new_batches.items():
            predicted = sum(_cost(job, finishes.get(job.id)) for job in jobs)
            if not math.isfinite(predicted):
                continue
            if any(None in subjob.durations for job in jobs for subjob in job.subjobs):
                # Some durations were not stated, so there is no bound or guarantee.
                yield plans.Prediction(self._algorithm, predicted, None, None, batch)
            else:
                bound = min(decision.batch_bound(batch), predicted)  # Unix times round at 1e-7 s
                yield plans.Prediction(self._algorithm, predicted, bound, decision.guarantee, batch)

    def _describe(self, plan: Plan, since: float) -> plans.PlanRecord:
        decision, began = plan.decision, time.monotonic()
        orders = decision.clusters
        ahead = outlook(decision, {name: order.caps[0] for name, order in orders.items()}, since)
        detail = {
            name: _columns(order, slice(None))
            | {
                "capped": order.jobs[order.grades > 0].tolist(),
                "tasks": list(map(tuple, ahead.tasks[name])),
            }
            for name, order in orders.items()
        }
        rest = max(_LEAST_OUTLOOK_SECONDS, _OUTLOOK_REST * (time.monotonic() - began))
        self._renew_at = max(ahead.renew_at, self._clock.now() + rest)
        return self._with_figures(plan, detail)

    def _with_figures(self, plan: Plan, detail: dict[str, dict[str, Any]]) -> plans.PlanRecord:
        decision = plan.decision
        return plans.PlanRecord(
            planned_at=plan.planned_at,
            algorithm=self._algorithm,
            jobs=len(decision.snapshot.jobs.key) + _left_out(plan),
            objective=decision.objective,
            lower_bound=decision.lower_bound,
            guarantee=decision.guarantee,
            planning_seconds=plan.seconds,
            detail=detail,
        )


def finishes_of(decision: Decision) -> dict[int, float | None]:
    jobs, finishes = decision.forecast()
    pairs = zip(jobs.tolist(), finishes.tolist(), strict=True)
    return {job: finish if finish < plans.LAST_DATE else None for job, finish in pairs}


def _moved(
    finishes: Mapping[int, float | None], stored: Mapping[int, float | None], now: float
) -> list[tuple[int, float | None]]:
    """The forecasts that differ from the stored ones by more than their own noise."""

    def differs(finish: float | None, before: float | None) -> bool:
        if finish is None or before is None:
            return finish != before
        return abs(finish - before) > max(0.01, 1e-5 * (finish - now))

    return [(job, end) for job, end in finishes.items() if differs(end, stored.get(job, math.inf))]


def _columns(order: ClusterOrder, wanted: slice | NDArray[np.bool_]) -> dict[str, Any]:
    return {
        "jobs": order.jobs[wanted].tolist(),
        "subjobs": order.subjobs[wanted].tolist(),
        "shortest": order.shortest[wanted].round(3).tolist(),
        "finish": order.finish[wanted].round(3).tolist(),
    }


def _left_out(plan: Plan) -> int:
    distant = plan.decision.snapshot.distant
    return len(distant.keys) if distant else 0


def _cost(job: JobRecord, finish: float | None) -> float:
    """Return the job's term of the objective, or NaN if the job has no forecast."""
    return math.nan if finish is None else job.weight * max(finish - job.submitted_at, job.due or 0)
