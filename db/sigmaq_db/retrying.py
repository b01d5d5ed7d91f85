"""Running again what did not succeed. A retry is a new job: the old one stays as it ended."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from sqlalchemy import Connection, Executable, exists, func, select, tuple_
from sqlalchemy.orm import aliased

from sigmaq.errors import STILL_STOPPING, ConflictError
from sigmaq_db import admission, counters, ownership, parcels, stored_bytes
from sigmaq_db.bulk import chunks, insert_rows
from sigmaq_db.controls import missing_job
from sigmaq_db.counters import Ids
from sigmaq_db.database import Database
from sigmaq_db.models import Action, Batch, Dependency, Job, JobParcel, Subjob, Task
from sigmaq_db.pipelines import graph, readiness
from sigmaq_db.pipelines.graph import Edge
from sigmaq_db.reading import IDS, rows_for
from sigmaq_db.rows import ActionRow, JobRow, SubjobRow
from sigmaq_db.staging import Clock, staged
from sigmaq_db.submissions import Accepted, Origin, accepted_before, add_batch, commit, once
from sigmaq_db.tokens import Holder

_STREAMED_ROWS = 1000
_RETRY = aliased(Job)
_CANCELLED_CHILDREN = (
    select(Dependency.parent_id, Dependency.job_id)
    .join(Job, Job.id == Dependency.job_id)
    .where(Dependency.parent_id.in_(IDS), Dependency.needs_success, Job.cancelled_by.is_not(None))
)
_JOBS = select(Job.__table__, Batch.submitted_at).join(Batch).where(Job.id.in_(IDS))
_WAS_RETRIED = exists().where(_RETRY.retry_of == Job.id)
_NOT_RETRIED = _JOBS.where(~_WAS_RETRIED)
_LEFT = (
    select(Subjob.__table__)
    .add_columns(func.count().label("tasks"), func.sum(Task.duration).label("work"))
    .join(Task)
    .where(Subjob.job_id.in_(IDS), Task.state != "succeeded")
    .group_by(Subjob.id)
    .order_by(Subjob.id)
)
_PARCELS = select(JobParcel.__table__).where(JobParcel.job_id.in_(IDS))
_UNSUCCESSFUL = Task.subjob_id.in_(IDS) & (Task.state != "succeeded")
_TASKS = select(Task.subjob_id, Task.number, Task.duration, Task.action).where(_UNSUCCESSFUL)
_ACTIONS = select(Action.__table__).where(
    tuple_(Action.subjob_id, Action.number).in_(
        select(Task.subjob_id, Task.action).where(_UNSUCCESSFUL)
    ),
)
_COUNT_NOT_RETRIED = (
    select(func.count()).join_from(Job, Batch).where(Job.id.in_(IDS), ~_WAS_RETRIED)
)


class _OutdatedError(Exception):
    """A job that the retry was worked out from has been retried or pruned meanwhile."""


class _Selection(NamedTuple):
    """What a retry runs again."""

    jobs: dict[int, Any]  # The job that was asked for comes first.
    edges: list[Edge]
    consulted: set[int]  # The selection holds as long as none of these jobs is retried or pruned.


def submit_retry(database: Database, job_id: int, origin: Origin, clock: Clock) -> Accepted:
    """Store a batch with the job's tasks that did not succeed, and the jobs that its end cancelled.

    The batch is worked out from a snapshot and written ahead, so that others can write meanwhile.
    """
    while True:
        with suppress(_OutdatedError):
            return once(database, origin, lambda: _store(database, job_id, origin, clock))


def _store(database: Database, job_id: int, origin: Origin, clock: Clock) -> Accepted:
    with ExitStack() as reading:
        snapshot = reading.enter_context(database.read())
        if repeated := accepted_before(snapshot, origin):
            return repeated
        _require_retryable(snapshot, job_id, origin.holder)
        selection = _select(snapshot, job_id, origin.holder)
        left = list(rows_for(snapshot, _LEFT, selection.jobs))
        if not any(subjob.job_id == job_id for subjob in left):
            raise ConflictError(
                f"every task of job {job_id} succeeded, so there is nothing to retry"
            )
        counts = [subjob.tasks for subjob in left]
        admission.check_again(snapshot, origin.holder, counts)
        with staged(database, len(selection.jobs), len(left), clock) as staging:
            rows = _RetryRows(snapshot, selection, left, staging.ids, clock())
            staging.write(rows.actions(), rows.tasks())
            reading.close()

            def finish(connection: Connection) -> Accepted:
                counters.lock_jobs(connection)
                unchanged = rows_for(connection, _COUNT_NOT_RETRIED, selection.consulted)
                if sum(count for (count,) in unchanged) < len(selection.consulted):
                    raise _OutdatedError
                admission.admit_again(connection, origin.holder, counts)
                staging.finish(connection)
                accepted = add_batch(connection, origin, rows.jobs, rows.subjobs, clock())
                needed = parcels.sizes(connection, {digest for _, digest in rows.parcels})
                admission.count_stored(connection, origin.holder, accepted.id, rows.size, needed)
                insert_rows(connection, JobParcel, rows.parcels)
                readiness.add_edges(connection, rows.edges, rows.jobs, clock())
                return accepted

            return commit(database, origin, finish)


class _RetryRows:
    """The new batch's rows. `left` has the old subjobs with tasks that did not succeed."""

    def __init__(
        self, snapshot: Connection, selection: _Selection, left: list[Any], ids: Ids, now: float
    ) -> None:
        self._snapshot = snapshot
        self._old_jobs = selection.jobs
        self._now = now
        self._action_bytes = 0
        self._job_ids = job_ids = {
            old: new for new, old in enumerate(self._old_jobs, ids.first_job)
        }
        self._subjob_ids = {old.id: new for new, old in enumerate(left, ids.first_subjob)}
        tasks = Counter[int]()
        for subjob in left:
            tasks[subjob.job_id] += subjob.tasks
        waits = Counter(edge.job_id for edge in selection.edges if edge.parent_id in job_ids)
        self.jobs = [
            JobRow(
                id=job_ids[old.id],
                batch_id=ids.batch,
                name=old.name,
                weight=old.weight,
                release=self._release(old.id, old.release),
                due=old.due,
                fail_fast=old.fail_fast,
                retry_of=old.id,
                tasks_total=tasks[old.id],
                waiting_for=waits[old.id],
            )
            for old in self._old_jobs.values()
        ]
        self.subjobs = list(map(self._subjob, left))
        self.edges = [
            Edge(job_ids[job], job_ids.get(parent, parent), needs_success)
            for job, parent, needs_success in selection.edges
        ]
        needs = rows_for(snapshot, _PARCELS, self._old_jobs)
        self.parcels = [(job_ids[job], digest) for job, digest in needs]

    @property
    def size(self) -> int:
        """The bytes that count under `--max-stored`, once `actions` has been read to its end."""
        return stored_bytes.of_batch(self.jobs, self.subjobs, len(self.edges), self._action_bytes)

    def actions(self) -> Iterator[ActionRow]:
        for subjob, *rest in self._stream(_ACTIONS):
            action = ActionRow(self._subjob_ids[subjob], *rest)
            self._action_bytes += stored_bytes.size_of(action.spec, action.kind)
            yield action

    def tasks(self) -> Iterator[tuple[Any, ...]]:
        for subjob, number, duration, action in self._stream(_TASKS):
            yield self._subjob_ids[subjob], number, duration, action, "pending"

    def _stream(self, query: Executable) -> Iterator[Any]:
        options = {"yield_per": _STREAMED_ROWS}
        for ids in chunks(self._subjob_ids):
            yield from self._snapshot.execute(query, {"ids": ids}, execution_options=options)

    def _subjob(self, old: Any) -> SubjobRow:
        return SubjobRow(
            id=self._subjob_ids[old.id],
            job_id=self._job_ids[old.job_id],
            cluster=old.cluster,
            release=self._release(old.job_id, old.release),
            task_count=old.task_count,
            tasks_queued=old.tasks,
            work_queued=old.work or 0.0,
            position=old.position,
            any_of=old.any_of,
            cpus=old.cpus,
            memory=old.memory,
            gpus=old.gpus,
        )

    def _release(self, job: int, release: float) -> float:
        """Return a release time for the new batch.

        The job that was asked for starts at once, and its descendants keep their original times.
        """
        if job == next(iter(self._old_jobs)):
            return 0.0
        submitted_at: float = self._old_jobs[job].submitted_at
        return max(0.0, submitted_at + release - self._now)


def _select(connection: Connection, job_id: int, holder: Holder) -> _Selection:
    """Choose the jobs to run again, and the dependencies that they will have.

    They are the job itself and its cancelled descendants, except those that need another job which
    did not succeed. A parent that has been retried is replaced by its retry.
    """
    lineage = graph.lineages(connection, [job_id])[job_id]
    cancelled = graph.walk(connection, _CANCELLED_CHILDREN, lineage)
    below = ownership.permitted(connection, holder, cancelled)
    jobs = {job.id: job for job in rows_for(connection, _NOT_RETRIED, [job_id, *below])}
    stated = graph.parents(connection, jobs)
    latest = graph.latest_retries(connection, {edge.parent_id for edge in stated})
    parents = {job.id: job for job in rows_for(connection, _JOBS, set(latest.values()))}
    consulted = jobs.keys() | parents.keys()

    edges: dict[tuple[int, int], bool] = {}
    children, blocked = defaultdict(list), []
    for job, stated_parent, needs_success in stated:
        if parent := parents.get(latest[stated_parent]):
            edges[job, parent.id] = needs_success or edges.get((job, parent.id), False)
            if needs_success and parent.id in jobs:
                children[parent.id].append(job)
            elif needs_success and parent.state in ("failed", "cancelled"):
                if job == job_id:
                    raise _retry_the_parent(job_id, parent)
                blocked.append(job)
        elif needs_success and jobs[job].cancelled_by is not None:
            if job == job_id:
                raise ConflictError(
                    f"job {job} needs job {stated_parent}, which has been pruned and may not have "
                    "succeeded: submit the pipeline again"
                )
            blocked.append(job)
    while blocked:
        if jobs.pop(job := blocked.pop(), None):
            blocked += children[job]
    ordered = {id: jobs[id] for id in sorted(jobs, key=lambda id: (id != job_id, id))}
    kept = [Edge(id, of, needs) for (id, of), needs in edges.items() if id in jobs]
    return _Selection(ordered, kept, consulted)


def _retry_the_parent(job_id: int, parent: Any) -> ConflictError:
    cause = parent.cancelled_by or parent.id
    return ConflictError(
        f"job {job_id} needs job {parent.id}, which has not succeeded: retry job {cause} first, "
        "and the jobs that it cancelled come back with it"
    )


def _require_retryable(connection: Connection, job_id: int, holder: Holder) -> None:
    if not (job := connection.execute(_JOBS, {"ids": [job_id]}).first()):
        raise missing_job(job_id)
    ownership.require(connection, holder, [job_id], "retry")
    if job.state not in ("failed", "cancelled"):
        raise ConflictError(
            f"job {job.id} is in state {job.state}: only a failed or cancelled job can be retried"
        )
    if job.settled_at is None:
        raise ConflictError(f"job {job.id} {STILL_STOPPING}: try again in a moment")
    if later := connection.scalar(select(Job.id).where(Job.retry_of == job.id)):
        raise ConflictError(f"job {job.id} was retried as job {later}: retry that one if it failed")
