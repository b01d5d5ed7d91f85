"""Jobs, their attempts and their results."""

from collections.abc import Collection, Sequence
from itertools import islice
from typing import Any, NamedTuple

import orjson
from sqlalchemy import Connection, Select, and_, bindparam, case, exists, false, func, or_, select
from sqlalchemy.orm import aliased

from sigmaq_db.bulk import chunks
from sigmaq_db.controls import missing_job
from sigmaq_db.joins import TASK_ATTEMPT
from sigmaq_db.models import (
    Action,
    Attempt,
    Batch,
    Forecast,
    Job,
    JobParcel,
    Output,
    PrunedBatch,
    Subjob,
    Task,
)
from sigmaq_db.ownership import submitted_by
from sigmaq_db.pipelines.graph import lineages
from sigmaq_db.queries import outputs, subjobs
from sigmaq_db.reading import Ranges, Row, among, rows
from sigmaq_db.sites import RAN_AT, allowed_at, with_machines
from sigmaq_db.tokens import Holder

Page = tuple[list[Row], int]  # some rows, and how many there are in all


_JOBS = (
    select(Job.__table__, Batch.submitted_at, Batch.submitted_by)
    .add_columns(Forecast.finish_at.label("predicted_finish_at"))
    .join(Batch)
    .outerjoin(Forecast, and_(Forecast.job_id == Job.id, Job.finished_at.is_(None)))
)
_ONE_JOB = _JOBS.where(Job.id == bindparam("job"))
_QUEUED = (
    select(Job.id, Job.name)
    .join(Subjob)
    .where(Job.id.in_(bindparam("jobs", expanding=True)), Job.finished_at.is_(None))
    .where(allowed_at(bindparam("cluster")), Subjob.tasks_queued > 0, Job.waiting_for == 0)
)
_ORDER_CHUNK = 5000
_POSITION = Subjob.position.label("subjob")
_ATTEMPTS = (
    select(Subjob.job_id, _POSITION, RAN_AT, Attempt.task, Attempt.number.label("attempt"))
    .add_columns(Subjob.cpus, Subjob.memory, Subjob.gpus, Attempt.other_machines)
    .add_columns(Attempt.peak_memory, Attempt.cpu_seconds)
    .add_columns(Attempt.machine, Attempt.worker, Attempt.state, Attempt.exit_code, Attempt.error)
    .add_columns(Attempt.started_at, Attempt.finished_at)
    .join_from(Attempt, Subjob)
)
_LATER = aliased(Attempt)
_IS_FINAL_FAILURE = exists().where(TASK_ATTEMPT, Task.state == "failed") & ~exists().where(
    _LATER.subjob_id == Attempt.subjob_id,
    _LATER.task == Attempt.task,
    _LATER.number > Attempt.number,
)
# A job's files are named in every one of its actions that runs anything, so one of them tells.
_SPEC_WITH_FILES = (
    select(Action.spec)
    .join(Subjob)
    .where(Subjob.job_id == Job.id, Action.spec.contains('"files":"'))
    .limit(1)
    .scalar_subquery()
)
_SPECS_WITH_FILES = select(_SPEC_WITH_FILES).where(
    Job.batch_id == bindparam("batch"), exists().where(JobParcel.job_id == Job.id)
)


class JobFilter(NamedTuple):
    states: Sequence[str] = ()
    name: str | None = None
    batch: int | None = None
    cluster: str | None = None
    min_id: int | None = None
    max_id: int | None = None
    ids: Ranges = ()
    submitter: Holder | None = None


class AttemptFilter(NamedTuple):
    job: int
    cluster: str | None = None
    task: int | None = None
    states: Sequence[str] = ()
    subjob: int | None = None
    final: bool = False  # only the last attempts of tasks that have failed


def job(connection: Connection, job_id: int) -> Row:
    if not (found := rows(connection, _ONE_JOB, job=job_id)):
        raise missing_job(job_id)
    return found[0]


def jobs(connection: Connection, wanted: JobFilter, limit: int, offset: int) -> Page:
    """A page of jobs, newest first."""
    conditions: list[Any] = []
    if wanted.states:
        conditions.append(Job.state.in_(wanted.states))
    if wanted.name:
        conditions.append(Job.name.icontains(wanted.name, autoescape=True))
    if wanted.batch is not None:
        conditions.append(Job.batch_id == wanted.batch)
    if wanted.cluster is not None:
        conditions.append(_has_tasks_at(wanted.cluster))
    if wanted.min_id is not None:
        conditions.append(Job.id >= wanted.min_id)
    if wanted.max_id is not None:
        conditions.append(Job.id <= wanted.max_id)
    if wanted.ids:
        conditions.append(among(Job.id, wanted.ids))
    if wanted.submitter is not None:
        conditions.append(Job.batch_id.in_(select(Batch.id).where(submitted_by(wanted.submitter))))
    page = _page(connection, _JOBS.where(*conditions).order_by(Job.id.desc()), limit, offset)
    is_kept = Job.batch_id.not_in(select(PrunedBatch.id))  # pruning deletes a batch's jobs last
    return page, _count(connection, select(Job.id).where(*conditions, is_kept))


def _has_tasks_at(cluster: str) -> Any:
    """Return the SQL condition that a job has tasks at the cluster.

    Movable tasks count if they have run there, or still may.
    """
    ran = exists().where(Attempt.subjob_id == Subjob.id, Attempt.cluster == cluster)
    there = or_(Subjob.cluster.is_not(None), Subjob.tasks_queued > 0, ran)
    return exists().where(Subjob.job_id == Job.id, allowed_at(cluster), there)


def totals(connection: Connection, ids: Ranges) -> Row:
    """How far these jobs have come, taken together."""
    going = Job.finished_at.is_(None)
    ended = case((going, Job.tasks_done + Job.tasks_failed), else_=Job.tasks_total)
    query = select(
        func.count().label("jobs"),
        func.count(Job.started_at).label("jobs_started"),
        func.count(Job.finished_at).label("jobs_ended"),
        func.coalesce(func.sum(Job.tasks_total), 0).label("tasks"),
        func.coalesce(func.sum(ended), 0).label("tasks_ended"),
    )
    found = rows(connection, query.where(among(Job.id, ids) if ids else false()))[0]
    return {name: int(count) for name, count in found.items()}  # PostgreSQL sums to decimals


def have_files(connection: Connection, batch_id: int) -> bool:
    """Whether any of a batch's jobs has attached files."""
    with connection.scalars(_SPECS_WITH_FILES, {"batch": batch_id}) as specs:
        return any(spec and "files" in orjson.loads(spec) for spec in specs)


def jobs_by_id(connection: Connection, ids: Collection[int]) -> list[Row]:
    return rows(connection, _JOBS.where(Job.id.in_(ids)).order_by(Job.id))


def names(connection: Connection, ids: Collection[int]) -> dict[int, str]:
    query = select(Job.id, Job.name)
    found = (connection.execute(query.where(Job.id.in_(chunk))).all() for chunk in chunks(ids))
    return {id: name for chunk in found for id, name in chunk}


def still_queued(
    connection: Connection, cluster: str, order: Sequence[int], limit: int | None = None
) -> dict[int, str]:
    """The names, by id and in order, of the ready jobs that have tasks queued at the cluster."""
    queued: dict[int, str] = {}
    for chunk in chunks(order, _ORDER_CHUNK if limit is None else min(limit + 100, _ORDER_CHUNK)):
        found = dict(connection.execute(_QUEUED, {"cluster": cluster, "jobs": chunk}).all())
        queued |= {id: found[id] for id in chunk if id in found}
        if limit and len(queued) >= limit:
            return dict(islice(queued.items(), limit))
    return queued


def awaits_retry(connection: Connection, subjob_id: int) -> bool:
    """Return whether one of the subjob's pending tasks has had a failed or lost attempt."""
    unlucky = Attempt.subjob_id == subjob_id, Attempt.state.in_(["failed", "lost"])
    query = select(Attempt.task).join(Task, TASK_ATTEMPT).where(*unlucky, Task.state == "pending")
    return connection.execute(query.limit(1)).first() is not None


def attempts(
    connection: Connection, wanted: AttemptFilter, output: bool, limit: int, offset: int
) -> Page:
    """A page of a job's attempts, by subjob, task and attempt. Long output is left `Unread`."""
    job(connection, wanted.job)
    query = _ATTEMPTS.where(Subjob.job_id == wanted.job)
    if wanted.cluster is not None:
        query = query.where(allowed_at(wanted.cluster), RAN_AT.in_([wanted.cluster]))
    if wanted.subjob is not None:
        query = query.where(Subjob.position == wanted.subjob)
    if wanted.task is not None:
        query = query.where(Attempt.task == wanted.task)
    if wanted.states:
        query = query.where(Attempt.state.in_(wanted.states))
    if wanted.final:
        query = query.where(_IS_FINAL_FAILURE)
    # Unless a subjob is split by shape, ids follow positions, and ordering by id needs no sort.
    is_split = any(parts[1:] for parts in subjobs.parts(connection, wanted.job))
    order = (Subjob.position if is_split else Subjob.id), Attempt.task, Attempt.number
    if not output:
        page = _page(connection, query.order_by(*order), limit, offset)
    else:
        page = _page_with(connection, query, order, [Output.stdout, Output.stderr], limit, offset)
        page = [row | {name: row[name] or "" for name in ("stdout", "stderr")} for row in page]
    return list(map(with_machines, page)), _count(connection, query)


def results(connection: Connection, job_id: int, limit: int, offset: int) -> Page:
    """A page of successful tasks' results, with those of the jobs that this one retries.

    They go by cluster if every subjob names one, and else by subjob. Long ones are `Unread`.
    """
    job(connection, job_id)
    lineage = lineages(connection, [job_id])[job_id]
    query = (
        select(_POSITION, RAN_AT, Attempt.task)
        .join_from(Attempt, Subjob)
        .where(Subjob.job_id.in_(lineage), Attempt.state == "succeeded")
    )
    has_any_of = exists().where(Subjob.job_id.in_(lineage), Subjob.any_of.is_not(None))
    first = Subjob.position if connection.scalar(select(has_any_of)) else Subjob.cluster
    page = _page_with(connection, query, (first, Attempt.task), [Output.result], limit, offset)
    return page, _count(connection, query)


def _page_with(
    connection: Connection,
    attempts: Select[*tuple[Any, ...]],
    order: Sequence[Any],
    texts: Sequence[Any],
    limit: int,
    offset: int,
) -> list[Row]:
    """A page of attempts with texts from `Output`, which is joined only to the page's own rows."""
    keys = [Attempt.subjob_id, Attempt.task, Attempt.number]
    hidden = [column.label(f"key_{place}") for place, column in enumerate([*keys, *order])]
    page = attempts.add_columns(*hidden).order_by(*order).limit(limit).offset(offset).subquery()
    subjob, task, attempt, *sorting = (page.c[column.name] for column in hidden)
    own = and_(Output.subjob_id == subjob, Output.task == task, Output.attempt == attempt)
    sized = [column for text in texts for column in outputs.if_short(text)]
    query = select(page, *sized).outerjoin(Output, own).order_by(*sorting)
    found = []
    for row in rows(connection, query):
        key = row[subjob.name], row[task.name], row[attempt.name]
        shown = {name: row[name] for name in attempts.selected_columns.keys()}  # noqa: SIM118
        found.append(shown | {text.key: outputs.text_in(row, text.key, key) for text in texts})
    return found


def _page(
    connection: Connection, query: Select[*tuple[Any, ...]], limit: int, offset: int
) -> list[Row]:
    return rows(connection, query.limit(limit).offset(offset))


def _count(connection: Connection, query: Select[*tuple[Any, ...]]) -> int:
    return connection.scalar(query.with_only_columns(func.count(), maintain_column_froms=True)) or 0
