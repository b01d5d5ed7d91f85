"""Writes plans and their predictions to SQL, on its own thread and never ahead of real work."""

import logging
import math
import threading
import time
from collections.abc import Iterable

import numpy as np

from sigmaq.online.policy import Decision
from sigmaq_coordinator.engine.planner import Plan
from sigmaq_db import plans
from sigmaq_db.bulk import chunks
from sigmaq_db.database import Database, DatabaseError
from sigmaq_db.open_work import JobRecord

log = logging.getLogger(__name__)

_UPCOMING_TASKS = 300
_FORECASTS_AT_ONCE = 1000  # about 5 ms of the write lock
_LEAST_REST_SECONDS = 0.1
_LONGEST_REST_SECONDS = 0.4
_RETRY_SECONDS = 1.0


class Recorder:
    """Of the plans made while it rests, it keeps the latest, and every batch's first prediction."""

    def __init__(self, database: Database, algorithm: str) -> None:
        self._database, self._algorithm = database, algorithm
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
        predictions = [each for plan in batch for each in self._predictions(plan)]
        record = self._describe(latest, len(finishes))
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

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed.is_set())
                batch, self._waiting = self._waiting, []
            if not batch:
                return
            began = time.monotonic()
            try:
                self.record(batch)
            except DatabaseError:
                with self._changed:
                    self._waiting[:0] = batch
                if self._closed.wait(_RETRY_SECONDS):
                    return
            except Exception:
                log.exception("could not record a plan")
            rest = 4 * (time.monotonic() - began)
            self._closed.wait(
                min(max(rest, _LEAST_REST_SECONDS), max(_LONGEST_REST_SECONDS, rest / 4))
            )

    def _moved(self, job: int, finish: float | None, now: float) -> bool:
        """Whether a forecast differs from the stored one by more than its own noise."""
        before = self._written.get(job, math.inf)
        if finish is None or before is None:
            return finish != before
        return abs(finish - before) > 0.001 * max(finish - now, 1.0)

    def _predictions(self, plan: Plan) -> Iterable[plans.Prediction]:
        decision = plan.decision
        finishes = finishes_of(decision) if plan.new_batches else {}
        for batch, jobs in plan.new_batches.items():
            predicted = sum(_cost(job, finishes.get(job.id)) for job in jobs)
            if math.isfinite(predicted):
                bound = min(decision.batch_bound(batch), predicted)
                yield plans.Prediction(self._algorithm, predicted, bound, decision.guarantee, batch)

    def _describe(self, plan: Plan, jobs: int) -> plans.PlanRecord:
        decision = plan.decision
        snapshot = decision.snapshot
        sizes = np.diff(snapshot.instance.first_task).tolist()
        queued = dict(zip(snapshot.subjob_keys.tolist(), sizes, strict=True))
        detail = {
            name: {
                "jobs": order.jobs.tolist(),
                "queued": [queued[subjob] for subjob in order.subjobs.tolist()],
                "finish": order.finish.round(3).tolist(),
                "capped": order.jobs[order.grades > 0].tolist(),
                "upcoming": decision.upcoming(name, _UPCOMING_TASKS),
            }
            for name, order in decision.clusters.items()
        }
        quality = decision.objective, decision.lower_bound, decision.guarantee
        return plans.PlanRecord(
            plan.planned_at, self._algorithm, jobs, *quality, plan.seconds, detail
        )


def finishes_of(decision: Decision) -> dict[int, float | None]:
    jobs, finishes = decision.forecast()
    pairs = zip(jobs.tolist(), finishes.tolist(), strict=True)
    return {job: finish if finish < plans.LAST_DATE else None for job, finish in pairs}


def _cost(job: JobRecord, finish: float | None) -> float:
    return math.nan if finish is None else job.weight * max(finish - job.submitted_at, job.due or 0)
