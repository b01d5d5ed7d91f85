"""Running again what did not succeed. A retry is a new job: the old one stays as it ended."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, bindparam, exists, func, insert, literal, select
from sqlalchemy.orm import aliased

from sigmaq.errors import ConflictError
from sigmaq_db import admission, counters, ownership
from sigmaq_db.bulk import insert_rows
from sigmaq_db.controls import locked_job
from sigmaq_db.database import Database
from sigmaq_db.models import Action, Batch, Dependency, Job, JobParcel, Subjob, Task
from sigmaq_db.pipelines import graph, readiness
from sigmaq_db.pipelines.graph import Edge
from sigmaq_db.reading import IDS, rows_for
from sigmaq_db.rows import JobRow, SubjobRow
from sigmaq_db.submissions import Accepted, Origin, once, open_batch
from sigmaq_db.tokens import Holder

_RETRY = aliased(Job)
_CANCELLED_CHILDREN = (
    select(Dependency.parent_id, Dependency.job_id)
    .join(Job, Job.id == Dependency.job_id)
    .where(Dependency.parent_id.in_(IDS), Dependency.needs_success, Job.cancelled_by.is_not(None))
)
_JOBS = select(Job.__table__, Batch.submitted_at).join(Batch).where(Job.id.in_(IDS))
_NOT_RETRIED = _JOBS.where(~exists().where(_RETRY.retry_of == Job.id))
_LEFT = (
    select(Subjob.__table__)
    .add_columns(func.count().label("tasks"), func.sum(Task.duration).label("work"))
    .join(Task)
    .where(Subjob.job_id.in_(IDS), Task.state != "succeeded")
    .group_by(Subjob.id)
    .order_by(Subjob.id)
)
_PARCELS = select(JobParcel.__table__).where(JobParcel.job_id.in_(IDS))

_SOURCE, _TARGET = (bindparam(name, type_=Subjob.id.type) for name in ("source", "target"))
_UNFINISHED = (Task.subjob_id == _SOURCE) & (Task.state != "succeeded")
_COPY_TASKS = insert(Task).from_select(
    Task.__table__.c.keys(),
    select(_TARGET, Task.number, Task.duration, Task.action, literal("pending")).where(_UNFINISHED),
)
_COPY_ACTIONS = insert(Action).from_select(
    Action.__table__.c.keys(),
    select(_TARGET, Action.number, Action.spec, Action.kind, Action.retries).where(
        Action.subjob_id == _SOURCE, Action.number.in_(select(Task.action).where(_UNFINISHED))
    ),
)


def submit_retry(
    database: Database, job_id: int, origin: Origin, clock: Callable[[], float]
) -> Accepted:
    return once(database, origin, lambda connection: retry(connection, job_id, origin, clock()))


def retry(connection: Connection, job_id: int, origin: Origin, now: float) -> Accepted:
    """The job's tasks that did not succeed, and then the jobs that its end had cancelled."""
    job = locked_job(connection, job_id)
    ownership.require(connection, origin.holder, [job_id], "retry")
    _require_retryable(connection, job)
    jobs, edges = _revivable(connection, job_id, origin.holder)
    left = list(rows_for(connection, _LEFT, jobs))
    if not any(subjob.job_id == job_id for subjob in left):
        raise ConflictError(f"every task of job {job_id} succeeded, so there is nothing to retry")
    admission.admit_again(connection, origin.holder, (subjob.tasks for subjob in left))
    batch, first_job, first_subjob = counters.allocate(connection, len(jobs), len(left))
    new_ids = {old: new for new, old in enumerate(jobs, first_job)}
    open_batch(connection, batch, origin, now)

    def still_to_wait(old: int, release: float) -> float:
        return 0.0 if old == job_id else max(0.0, jobs[old].submitted_at + release - now)

    subjobs, totals = [], defaultdict[int, int](int)
    for subjob_id, source in enumerate(left, first_subjob):
        totals[source.job_id] += source.tasks
        subjobs.append(
            SubjobRow(
                id=subjob_id,
                job_id=new_ids[source.job_id],
                cluster=source.cluster,
                release=still_to_wait(source.job_id, source.release),
                task_count=source.task_count,
                tasks_queued=source.tasks,
                work_queued=source.work or 0.0,
                position=source.position,
                any_of=source.any_of,
                cpus=source.cpus,
                memory=source.memory,
                gpus=source.gpus,
            )
        )
    rows = [
        JobRow(
            id=new_ids[old.id],
            batch_id=batch,
            name=old.name,
            weight=old.weight,
            release=still_to_wait(old.id, old.release),
            due=None,
            fail_fast=old.fail_fast,
            retry_of=old.id,
            tasks_total=totals[old.id],
        )
        for old in jobs.values()
    ]
    insert_rows(connection, Job, rows)
    insert_rows(connection, Subjob, subjobs)
    copies = [{"source": old.id, "target": new.id} for old, new in zip(left, subjobs, strict=True)]
    connection.execute(_COPY_TASKS, copies)
    connection.execute(_COPY_ACTIONS, copies)
    needs = [(new_ids[job], digest) for job, digest in rows_for(connection, _PARCELS, jobs)]
    insert_rows(connection, JobParcel, needs)
    renewed = [
        Edge(new_ids[job], new_ids.get(parent, parent), needs_success)
        for job, parent, needs_success in edges
    ]
    readiness.add_edges(connection, renewed, rows, now)
    return Accepted(batch, [(row.id, row.name) for row in rows])


def _revivable(
    connection: Connection, job_id: int, holder: Holder
) -> tuple[dict[int, Any], list[Edge]]:
    """The job, and those below it that nothing else keeps from running; and what they wait for.

    A parent that has been retried is replaced by its retry.
    """
    lineage = graph.lineages(connection, [job_id])[job_id]
    cancelled = graph.walk(connection, _CANCELLED_CHILDREN, lineage)
    below = ownership.permitted(connection, holder, cancelled)
    jobs = {job.id: job for job in rows_for(connection, _NOT_RETRIED, [job_id, *below])}
    stated = graph.parents(connection, jobs)
    latest = graph.latest_retries(connection, {edge.parent_id for edge in stated})
    parents = {job.id: job for job in rows_for(connection, _JOBS, set(latest.values()))}

    edges: dict[tuple[int, int], bool] = {}
    children, hopeless = defaultdict(list), []
    for job, stated_parent, needs_success in stated:
        if parent := parents.get(latest[stated_parent]):
            edges[job, parent.id] = needs_success or edges.get((job, parent.id), False)
            if needs_success and parent.id in jobs:
                children[parent.id].append(job)
            elif needs_success and parent.state in ("failed", "cancelled"):
                if job == job_id:
                    raise _retry_the_parent(job_id, parent)
                hopeless.append(job)
        elif needs_success and jobs[job].cancelled_by is not None:
            if job == job_id:
                raise ConflictError(
                    f"job {job} needs job {stated_parent}, which has been pruned and may not have "
                    "succeeded: submit the pipeline again"
                )
            hopeless.append(job)
    while hopeless:
        if jobs.pop(job := hopeless.pop(), None):
            hopeless += children[job]
    ordered = {id: jobs[id] for id in sorted(jobs, key=lambda id: (id != job_id, id))}
    return ordered, [Edge(id, of, needs) for (id, of), needs in edges.items() if id in jobs]


def _retry_the_parent(job_id: int, parent: Any) -> ConflictError:
    cause = parent.cancelled_by or parent.id
    return ConflictError(
        f"job {job_id} needs job {parent.id}, which has not succeeded: retry job {cause} first, "
        "and the jobs that it cancelled come back with it"
    )


def _require_retryable(connection: Connection, job: Any) -> None:
    if job.state not in ("failed", "cancelled"):
        raise ConflictError(
            f"job {job.id} is in state {job.state}: only a failed or cancelled job can be retried"
        )
    if job.settled_at is None:
        raise ConflictError(f"job {job.id} is still stopping its tasks: try again in a moment")
    if later := connection.scalar(select(Job.id).where(Job.retry_of == job.id)):
        raise ConflictError(f"job {job.id} was retried as job {later}: retry that one if it failed")
