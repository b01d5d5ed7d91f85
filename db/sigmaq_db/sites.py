"""Where a subjob's tasks may run, and where they did."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

from sqlalchemy import ColumnElement, Connection, Label, and_, exists, func, or_, select

from sigmaq.model.shapes import Shape
from sigmaq.model.subjob import Sites
from sigmaq_db.models import Attempt, Subjob, SubjobSite
from sigmaq_db.pipelines.graph import IDS, rows_for

RAN_AT: Label[Any] = func.coalesce(Subjob.cluster, Attempt.cluster).label("cluster")

_LISTED = select(SubjobSite.__table__).where(SubjobSite.subjob_id.in_(IDS))


def allowed_at(cluster: Any) -> ColumnElement[bool]:
    listed = exists().where(SubjobSite.subjob_id == Subjob.id, SubjobSite.cluster == cluster)
    movable = and_(
        Subjob.cluster.is_(None), or_(Subjob.anywhere, listed.correlate_except(SubjobSite))
    )
    return or_(Subjob.cluster == cluster, movable)


def sites_of(connection: Connection, subjobs: Collection[Any]) -> dict[int, Sites]:
    """By id, for rows that have a subjob's `id`, `cluster` and `anywhere`. Lists are by name."""
    listing = [subjob.id for subjob in subjobs if subjob.cluster is None and not subjob.anywhere]
    listed = defaultdict(list)
    for subjob_id, cluster in rows_for(connection, _LISTED, listing):
        listed[subjob_id].append(cluster)
    pinned: dict[int, Sites] = {
        subjob.id: None if subjob.cluster is None else (subjob.cluster,) for subjob in subjobs
    }
    return pinned | {id: tuple(sorted(names)) for id, names in listed.items()}


def shape_of(subjob: Any) -> Shape:
    return Shape(subjob.cpus, subjob.memory, subjob.gpus)


def other_machines(stored: str | None) -> tuple[int, ...]:
    return tuple(map(int, stored.split(","))) if stored else ()
