"""Who cancelled, reweighted, drained or resumed what. An entry commits with its change."""

from collections.abc import Collection, Iterable
from typing import Any, Literal, NamedTuple

from sqlalchemy import Connection, bindparam, delete, func, select

from sigmaq_db.bulk import run_many
from sigmaq_db.models import AuditEntry

Action = Literal["cancel", "reweight", "drain", "resume"]

_LISTED = 100


class Entry(NamedTuple):
    changed_at: float
    changed_by: str
    action: Action
    job_id: int | None = None
    cluster: str | None = None
    old_weight: float | None = None
    new_weight: float | None = None


_ADD = f"""
    INSERT INTO audit_entries ({", ".join(Entry._fields)})
    VALUES ({", ".join("?" * len(Entry._fields))})"""
_ENTRIES = select(AuditEntry.__table__)
_OF_JOB = _ENTRIES.where(AuditEntry.job_id == bindparam("job")).order_by(AuditEntry.id.desc())
_OF_CLUSTERS = AuditEntry.job_id.is_(None)
_LATEST_OF_CLUSTERS = (
    select(func.max(AuditEntry.id)).where(_OF_CLUSTERS).group_by(AuditEntry.cluster).correlate(None)
)
_DRAINS = _ENTRIES.where(AuditEntry.id.in_(_LATEST_OF_CLUSTERS), AuditEntry.action == "drain")


def add(connection: Connection, entries: Iterable[Entry]) -> None:
    run_many(connection, _ADD, list(entries))


def of_job(connection: Connection, job: int) -> list[dict[str, Any]]:
    """Return the job's latest `_LISTED` entries, oldest first."""
    found = connection.execute(_OF_JOB.limit(_LISTED), {"job": job}).all()
    return [row._asdict() for row in reversed(found)]


def drains(connection: Connection) -> dict[str, Any]:
    """By cluster, the entry of each drain that is still in force."""
    return {row.cluster: row for row in connection.execute(_DRAINS)}


def forget_jobs(connection: Connection, jobs: Collection[int]) -> None:
    connection.execute(delete(AuditEntry).where(AuditEntry.job_id.in_(jobs)))


def forget_clusters(connection: Connection, before: float) -> None:
    """Delete old drains and resumes, except each cluster's latest, which explains its state."""
    old = _OF_CLUSTERS, AuditEntry.changed_at <= before
    connection.execute(delete(AuditEntry).where(*old, AuditEntry.id.not_in(_LATEST_OF_CLUSTERS)))
