"""Jobs' parents and children, for people to read."""

from typing import Any

from sqlalchemy import Connection, exists, func, select

from sigmaq_db.models import Batch, Dependency, Job
from sigmaq_db.reading import Row, rows

_LISTED = 100
_DRAWN_JOBS, _DRAWN_EDGES = 1000, 20_000
_JOB_COLUMNS = (Job.id, Job.name, Job.state, Job.waiting_for)
_NODES = select(*_JOB_COLUMNS, Job.batch_id, Job.tasks_total, Job.tasks_done).join(Batch)


def relatives(connection: Connection, job_id: int) -> Row:
    """The first parents and children, with the unfinished foremost, and how many there are."""

    def listed(own: Any, other: Any) -> tuple[list[Row], int]:
        related = select(*_JOB_COLUMNS, Dependency.needs_success)
        related = related.join_from(Dependency, Job, Job.id == other).join(Batch)
        related = related.where(own == job_id)
        first = related.order_by(Job.settled_at.is_not(None), Job.id).limit(_LISTED)
        found = rows(connection, first)
        count = select(func.count()).select_from(related.subquery())
        return found, len(found) if len(found) < _LISTED else connection.scalar(count) or 0

    parents, parent_count = listed(Dependency.job_id, Dependency.parent_id)
    children, child_count = listed(Dependency.parent_id, Dependency.job_id)
    counts = {"parent_count": parent_count, "child_count": child_count}
    return {"parents": parents, "children": children, **counts}


def has_dependencies(connection: Connection, batch_id: int) -> bool:
    waits = exists().where(Job.batch_id == batch_id, Dependency.job_id == Job.id)
    return bool(connection.scalar(select(waits)))


def batch_graph(connection: Connection, batch_id: int) -> Row:
    """The batch's first jobs, with their parents in other batches."""
    own = _NODES.where(Job.batch_id == batch_id).order_by(Job.id).limit(_DRAWN_JOBS + 1)
    members = rows(connection, own)
    jobs = {job["id"]: job for job in members[:_DRAWN_JOBS]}
    stated = select(Dependency.__table__).where(Dependency.job_id.in_(jobs))
    edges = rows(connection, stated.limit(_DRAWN_EDGES + 1))
    outside = sorted({edge["parent_id"] for edge in edges} - jobs.keys())
    room = _DRAWN_JOBS - len(jobs)
    jobs |= {job["id"]: job for job in rows(connection, _NODES.where(Job.id.in_(outside[:room])))}
    return {
        "jobs": sorted(jobs.values(), key=lambda job: job["id"]),
        "edges": [edge for edge in edges[:_DRAWN_EDGES] if edge["parent_id"] in jobs],
        "truncated": len(members) > _DRAWN_JOBS or len(edges) > _DRAWN_EDGES or len(outside) > room,
    }
