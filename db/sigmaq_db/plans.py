"""Plans, and the predictions that come from them."""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import orjson
from sqlalchemy import Connection, bindparam, delete, insert, select, update

from sigmaq_db.bulk import insert_rows, overwrite, run_many
from sigmaq_db.models import Forecast, Plan

LAST_DATE = 2.5e11  # This is in Unix seconds. Not long after it, years have five digits.

_KEPT = 1000
# Plans leave out the jobs that cannot start for a long time. One row, which is not among the
# numbered plans, holds those jobs' part of the latest survey: a plan that was made for all jobs.
_SURVEY_ID = 0
_PREDICT = """
    UPDATE batches SET algorithm = ?, predicted = ?, lower_bound = ?, guarantee = ?
    WHERE id = ? AND algorithm IS NULL"""
_LATEST = select(Plan.__table__).where(Plan.id > _SURVEY_ID).order_by(Plan.id.desc()).limit(1)
_SURVEY = select(Plan.detail).where(Plan.id == _SURVEY_ID)
_ADD = insert(Plan)
_STRIP = update(Plan).where(Plan.id.between(bindparam("first"), bindparam("last")))
_STRIP = _STRIP.where(Plan.id > _SURVEY_ID, Plan.detail.is_not(None)).values(detail=None)
_FORGET = delete(Plan).where(Plan.id > _SURVEY_ID, Plan.id <= bindparam("last"))


class Upcoming(NamedTuple):
    """A task that the plan expects to start soon."""

    subjob: int
    queued: int  # The subjob has at least this many tasks queued until this task starts.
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
    """Store the plan, clear the detail of the previous ones, and delete the oldest."""
    added = connection.execute(_ADD, plan._asdict() | {"detail": _detail(plan)})
    (plan_id,) = added.inserted_primary_key  # type: ignore[misc]
    connection.execute(_STRIP, {"first": plan_id - 8, "last": plan_id - 1})  # ids may have gaps
    connection.execute(_FORGET, {"last": plan_id - _KEPT})


def revise_detail(connection: Connection, plan: PlanRecord) -> None:
    stored = (Plan.planned_at == plan.planned_at) & Plan.detail.is_not(None)
    connection.execute(
        update(Plan).where(stored, Plan.id > _SURVEY_ID).values(detail=_detail(plan))
    )


def store_survey(connection: Connection, survey: PlanRecord) -> None:
    forget_survey(connection)
    connection.execute(_ADD, survey._asdict() | {"id": _SURVEY_ID, "detail": _detail(survey)})


def forget_survey(connection: Connection) -> None:
    connection.execute(delete(Plan).where(Plan.id == _SURVEY_ID))


def latest_plan(connection: Connection) -> PlanRecord | None:
    """Return the latest plan, with the jobs that it left out appended to each cluster's order.

    Those jobs come from the survey, and the plan's figures do not cover them.
    """
    row = connection.execute(_LATEST).first()
    if row is None:
        return None
    columns = {name: getattr(row, name) for name in PlanRecord._fields}
    detail = orjson.loads(row.detail or "{}")
    for cluster, later in orjson.loads(connection.scalar(_SURVEY) or "{}").items():
        if order := detail.get(cluster):
            planned = set(order["subjobs"])
            left_out = [subjob not in planned for subjob in later["subjobs"]]
            for name, column in later.items():
                order[name] += compress(column, left_out)
    return PlanRecord(**columns | {"detail": detail})


def predict_batches(connection: Connection, predictions: Sequence[Prediction]) -> None:
    """Store each batch's first prediction. A batch that has one already keeps it."""
    run_many(connection, _PREDICT, predictions)


def forecast_jobs(connection: Connection, finishes: Sequence[tuple[int, float | None]]) -> None:
    insert_rows(connection, Forecast, finishes, overwrite(Forecast))


def _detail(plan: PlanRecord) -> str:
    return orjson.dumps(plan.detail, option=orjson.OPT_SERIALIZE_NUMPY).decode()
