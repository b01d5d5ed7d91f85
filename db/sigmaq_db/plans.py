"""Plans, and the predictions that come from them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import orjson
from sqlalchemy import Connection, bindparam, delete, insert, select, update

from sigmaq_db.bulk import insert_rows, overwrite, run_many
from sigmaq_db.models import Forecast, Plan

LAST_DATE = 2.5e11  # Unix seconds; soon after, years have five digits

_KEPT = 1000
_PREDICT = """
    UPDATE batches SET algorithm = ?, predicted = ?, lower_bound = ?, guarantee = ?
    WHERE id = ? AND algorithm IS NULL"""
_LATEST = select(Plan.__table__).order_by(Plan.id.desc()).limit(1)
_ADD = insert(Plan)
_STRIP = update(Plan).where(Plan.id.between(bindparam("first"), bindparam("last")))
_STRIP = _STRIP.where(Plan.detail.is_not(None)).values(detail=None)
_FORGET = delete(Plan).where(Plan.id <= bindparam("last"))


class Upcoming(NamedTuple):
    subjob: int
    queued: int  # the subjob's tasks, until this one starts
    machines: list[int]
    start: float
    end: float


class PlanRecord(NamedTuple):
    planned_at: float
    algorithm: str
    jobs: int
    objective: float
    lower_bound: float
    guarantee: float | None
    planning_seconds: float
    # By cluster: `subjobs` in order and, beside them, their `jobs`, predicted `finish` and
    # `shortest` estimate; the jobs that a reserve can hold back (`capped`); `Upcoming` `tasks`.
    detail: dict[str, dict[str, Any]]

    @property
    def gap(self) -> float | None:
        return max(0.0, self.objective / self.lower_bound - 1) if self.lower_bound > 0 else None


class Prediction(NamedTuple):
    algorithm: str
    predicted: float
    lower_bound: float | None
    guarantee: float | None
    batch: int


def add_plan(connection: Connection, plan: PlanRecord) -> None:
    added = connection.execute(_ADD, plan._asdict() | {"detail": _detail(plan)})
    (plan_id,) = added.inserted_primary_key  # type: ignore[misc]
    connection.execute(_STRIP, {"first": plan_id - 8, "last": plan_id - 1})  # ids may have gaps
    connection.execute(_FORGET, {"last": plan_id - _KEPT})


def revise_detail(connection: Connection, plan: PlanRecord) -> None:
    stored = (Plan.planned_at == plan.planned_at) & Plan.detail.is_not(None)
    connection.execute(update(Plan).where(stored).values(detail=_detail(plan)))


def latest_plan(connection: Connection) -> PlanRecord | None:
    row = connection.execute(_LATEST).first()
    if row is None:
        return None
    columns = {name: getattr(row, name) for name in PlanRecord._fields}
    return PlanRecord(**columns | {"detail": orjson.loads(row.detail or "{}")})


def predict_batches(connection: Connection, predictions: Sequence[Prediction]) -> None:
    run_many(connection, _PREDICT, predictions)


def forecast_jobs(connection: Connection, finishes: Sequence[tuple[int, float | None]]) -> None:
    insert_rows(connection, Forecast, finishes, overwrite(Forecast))


def _detail(plan: PlanRecord) -> str:
    return orjson.dumps(plan.detail, option=orjson.OPT_SERIALIZE_NUMPY).decode()
