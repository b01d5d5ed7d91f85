"""Writes plans and their predictions to SQL, on its own thread and never ahead of real work."""

import logging
import math
import threading
import time
from collections.abc import Iterable, Mapping

import numpy as np

from sigmaq.planning.decision import Decision
from sigmaq.scheduling.instance import Floats, Instance
from sigmaq_coordinator.clock import Clock
from sigmaq_coordinator.engine.outlook import outlook
from sigmaq_coordinator.engine.planner import Plan
from sigmaq_db import plans
from sigmaq_db.bulk import chunks
from sigmaq_db.database import Database, DatabaseError
from sigmaq_db.open_work import JobRecord

log = logging.getLogger(__name__)

_FORECASTS_AT_ONCE = 1000  # about 5 ms of the write lock
_LEAST_REST_SECONDS = 0.1
_LONGEST_REST_SECONDS = 0.4
_RETRY_SECONDS = 1.0
_LEAST_OUTLOOK_SECONDS = 2.0
_OUTLOOK_REST = 50  # times as long as describing a plan took


class Recorder:
    """Of the plans made while it rests, it keeps the latest, and every batch's first prediction."""

    def __init__(self, database: Database, algorithm: str, clock: Clock) -> None:
        self._database = database
        self._algorithm = algorithm
        self._clock = clock
        self._recorded: Plan | None = None
        self._renew_at = math.inf
        self._waiting: list[Plan] = []
        self._written: dict[int, float | None] = {}
        self._changed = threading.Condition()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    def add(self, plan: Plan) -> None:
        with self._changed:
            self._waiting = [*(each for each in self._waiting if each.new_batches), plan]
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
        record = self._describe(latest, len(finishes), since=-math.inf)
        moved = [pair for pair in finishes.items() if self._moved(*pair, latest.planned_at)]
        first, *rest = list(chunks(moved, _FORECASTS_AT_ONCE)) or [[]]
        with self._database.write() as connection:
            plans.predict_batches(connection, predictions)
            plans.add_plan(connection, record)
            plans.forecast_jobs(connection, first)
        for chunk in rest:
            with self._database.write() as connection:
                plans.forecast_jobs(connection, chunk)
        self._written = {job: self._written.get(job) for job in finishes} | dict(moved)
        self._recorded = latest

    def renew_outlook(self) -> None:
        """A plan that holds is not replaced, so its stored tasks have to move on with time."""
        assert self._recorded
        record = self._describe(self._recorded, len(self._written), since=self._clock.now())
        with self._database.write() as connection:
            plans.revise_detail(connection, record)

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

    def _moved(self, job: int, finish: float | None, now: float) -> bool:
        """Whether a forecast differs from the stored one by more than its own noise."""
        before = self._written.get(job, math.inf)
        if finish is None or before is None:
            return finish != before
        return abs(finish - before) > max(0.01, 1e-5 * (finish - now))

    def _predictions(
        self, plan: Plan, finishes: Mapping[int, float | None]
    ) -> Iterable[plans.Prediction]:
        decision = plan.decision
        for batch, jobs in plan.new_batches.items():
            predicted = sum(_cost(job, finishes.get(job.id)) for job in jobs)
            if not math.isfinite(predicted):
                continue
            if any(None in subjob.durations for job in jobs for subjob in job.subjobs):
                yield plans.Prediction(self._algorithm, predicted, None, None, batch)  # a guess
            else:
                bound = min(decision.batch_bound(batch), predicted)  # Unix times round at 1e-7 s
                yield plans.Prediction(self._algorithm, predicted, bound, decision.guarantee, batch)

    def _describe(self, plan: Plan, jobs: int, since: float) -> plans.PlanRecord:
        decision, began = plan.decision, time.monotonic()
        orders = decision.clusters
        shortest = _shortest_tasks(decision.snapshot.pending)
        ahead = outlook(decision, {name: order.caps[0] for name, order in orders.items()}, since)
        detail = {
            name: {
                "jobs": order.jobs.tolist(),
                "subjobs": order.subjobs.tolist(),
                "shortest": shortest[order.members].round(3).tolist(),
                "finish": order.finish.round(3).tolist(),
                "capped": order.jobs[order.grades > 0].tolist(),
                "tasks": list(map(tuple, ahead.tasks[name])),
            }
            for name, order in orders.items()
        }
        rest = max(_LEAST_OUTLOOK_SECONDS, _OUTLOOK_REST * (time.monotonic() - began))
        self._renew_at = max(ahead.renew_at, self._clock.now() + rest)
        return plans.PlanRecord(
            planned_at=plan.planned_at,
            algorithm=self._algorithm,
            jobs=jobs,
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


def _shortest_tasks(instance: Instance) -> Floats:
    """By subjob."""
    return np.minimum.reduceat(instance.duration, instance.first_task[:-1])


def _cost(job: JobRecord, finish: float | None) -> float:
    return math.nan if finish is None else job.weight * max(finish - job.submitted_at, job.due or 0)
