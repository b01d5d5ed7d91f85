"""A job's subjobs as they were submitted, from the parts that they are stored in."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

from sqlalchemy import Connection, bindparam, func, select

from sigmaq.model.subjob import spell_sites
from sigmaq_db.models import Attempt, Subjob
from sigmaq_db.sites import any_of, shape_of, sites_of

COUNTS = ("tasks_queued", "tasks_running", "tasks_done", "tasks_failed")

_PARTS = select(Subjob.__table__).where(Subjob.job_id == bindparam("job")).order_by(Subjob.id)
_RAN_AT = (
    select(Subjob.id, Attempt.cluster, func.count())
    .join_from(Subjob, Attempt)
    .where(Subjob.job_id == bindparam("job"), Subjob.cluster.is_(None))
    .where(Attempt.state.in_(["running", "succeeded"]))
    .group_by(Subjob.id, Attempt.cluster)
    .order_by(Attempt.cluster)
)


def parts(connection: Connection, job_id: int) -> list[list[Any]]:
    """The rows of each subjob, by position and then widest first."""
    found = connection.execute(_PARTS, {"job": job_id})
    return [list(rows) for _, rows in groupby(found, lambda row: row.position)]


def describe(rows: Sequence[Any]) -> dict[str, Any]:
    first = rows[0]
    return {
        "subjob": first.position,
        "cluster": spell_sites(sites_of(first)),
        "any_of": any_of(first),
        "release": first.release,
        **_counts(rows),
        "shapes": [shape_of(row)._asdict() | _counts([row]) for row in rows],
    }


def of_job(connection: Connection, job_id: int) -> list[dict[str, Any]]:
    """Describe a job's subjobs. `ran_at` counts succeeded and running tasks by cluster."""
    subjobs = parts(connection, job_id)
    placed = defaultdict[int, Counter[Any]](Counter)
    if any(rows[0].cluster is None for rows in subjobs):
        for part, cluster, tasks in connection.execute(_RAN_AT, {"job": job_id}):
            placed[part][cluster] = tasks
    found = []
    for rows in subjobs:
        subjob: dict[str, Any] = describe(rows) | {"ran_at": Counter[str]()}
        for row, shape in zip(rows, subjob["shapes"], strict=True):
            pinned = +Counter({row.cluster: row.tasks_done + row.tasks_running})  # + drops a zero
            shape["ran_at"] = pinned if row.cluster else placed[row.id]
            subjob["ran_at"] += shape["ran_at"]
        found.append(subjob)
    return found


def _counts(rows: Iterable[Any]) -> dict[str, int]:
    return {name: sum(getattr(row, name) for row in rows) for name in COUNTS}
