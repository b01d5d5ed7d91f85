"""Reading the work that is left, from which the coordinator rebuilds its state and Redis's."""

from array import array
from collections.abc import Collection, Generator, Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

from sqlalchemy import Connection, Executable, and_, bindparam, func, select

from sigmaq.model.shapes import Shape
from sigmaq.model.subjob import Sites
from sigmaq_db.bulk import chunks
from sigmaq_db.joins import TASK_ACTION, TASK_ATTEMPT
from sigmaq_db.models import Action, Attempt, Base, Batch, Job, Subjob, Task
from sigmaq_db.pipelines import graph
from sigmaq_db.reading import IDS, rows_for
from sigmaq_db.sites import other_machines, shape_of, sites_of

_HISTORY = 20_000
_ROWS_IN_A_STEP = 2000
_SIZES = (
    select(Job.batch_id, func.min(Job.id), func.max(Job.id), func.sum(Job.tasks_total))
    .where(Job.batch_id.in_(IDS))
    .group_by(Job.batch_id)
)

AttemptKey = tuple[int, int, int]  # subjob, task, attempt


class ActionRecord(NamedTuple):
    spec: bytes
    kind: str | None
    retries: int


SIMULATED = ActionRecord(b"{}", None, 0)


class TaskActions:
    """The action of each task, by position. Tasks that one entry's `count` made share an action."""

    __slots__ = ("distinct", "indices")

    def __init__(self) -> None:
        self.distinct: list[ActionRecord] = []
        self.indices = array("i")  # For each task, the index of its action in `distinct`.

    def __getitem__(self, position: int) -> ActionRecord:
        return self.distinct[self.indices[position]]

    def kinds(self) -> list[str | None] | None:
        """Each task's kind, or None if no task has one."""
        kinds = [action.kind for action in self.distinct]
        if not any(kinds):
            return None
        if len(set(kinds)) == 1:
            return kinds[:1] * len(self.indices)
        return list(map(kinds.__getitem__, self.indices))


@dataclass(slots=True)
class AttemptRecord:
    subjob_id: int
    task: int
    number: int
    cluster: str
    worker_id: str
    worker: str
    machine: int
    speed: float
    state: str
    started_at: float
    finished_at: float | None = None
    exit_code: int | None = None
    error: str | None = None
    charged: bool = False
    retry_at: float | None = None
    others: tuple[int, ...] = ()  # a wide task's further machines
    peak_memory: float | None = None  # MiB
    cpu_seconds: float | None = None

    @property
    def other_machines(self) -> str | None:
        """`others` in the form of the `other_machines` column."""
        return ",".join(map(str, self.others)) if self.others else None

    @property
    def key(self) -> AttemptKey:
        return self.subjob_id, self.task, self.number


@dataclass(slots=True)
class SubjobRecord:
    """A row of `subjobs`, with its pending tasks and their attempts."""

    id: int
    sites: Sites
    shape: Shape
    # This is the position, within the job, of the submitted subjob that this is a part of.
    position: int
    release: float
    task_count: int  # This counts the tasks of the whole submitted subjob.
    tasks_done: int
    tasks_failed: int
    last_ended_at: float | None
    # These three are parallel: each has an entry for each pending task, by rising number.
    numbers: "array[int]" = field(default_factory=lambda: array("i"))
    durations: list[float | None] = field(default_factory=list)
    actions: TaskActions = field(default_factory=TaskActions)
    attempts: list[AttemptRecord] = field(default_factory=list)  # of pending tasks, oldest first


@dataclass(slots=True)
class JobRecord:
    """A job that has not settled, with its subjobs and some of its batch's columns."""

    id: int
    batch_id: int
    name: str
    weight: float
    release: float
    due: float | None
    fail_fast: bool
    state: str
    error: str | None
    started_at: float | None
    finished_at: float | None
    waiting_for: int
    submitted_at: float
    submitted_by: str
    planned: bool  # whether its batch has a prediction
    subjobs: list[SubjobRecord] = field(default_factory=list)
    parents: tuple[int, ...] = ()  # The parents are read only for a job that is waiting.


class BatchSize(NamedTuple):
    id: int
    jobs: range  # The ids of its jobs.
    tasks: int


# A reading yields after each short step, so that its caller can do other work in between.
Reading = Generator[None, None, list[JobRecord]]


class _Queries(NamedTuple):
    jobs: Executable
    subjobs: Executable
    actions: Executable
    tasks: Executable
    attempts: Executable


def unsettled_jobs(connection: Connection) -> list[JobRecord]:
    return _run_to_completion(_read(connection, _queries(by_batch=False), {}, streamed=True))


def batch_sizes(connection: Connection, batches: Sequence[int]) -> list[BatchSize]:
    """The sizes of those of the batches that exist, in the order given."""
    sizes = {
        batch: BatchSize(batch, range(first, last + 1), int(tasks))
        for batch, first, last, tasks in rows_for(connection, _SIZES, batches)
    }
    return [sizes[batch] for batch in batches if batch in sizes]


def new_jobs(connection: Connection, batches: Collection[int]) -> list[JobRecord]:
    """The jobs of some small batches, read in one go."""
    queries = _queries(by_batch=True)
    readings = (_read(connection, queries, {"batches": ids}, False) for ids in chunks(batches))
    return [job for reading in readings for job in _run_to_completion(reading)]


def read_in_steps(connection: Connection, batch: int) -> Reading:
    """Return a generator that reads a batch of any size in short steps, and returns its jobs."""
    return _read(connection, _queries(by_batch=True), {"batches": [batch]}, streamed=True)


def job_controls(connection: Connection, jobs: Collection[int]) -> Iterator[Any]:
    """What users can change: each job's id, state, weight and finishing time."""
    for ids in chunks(jobs):
        yield from connection.execute(
            select(Job.id, Job.state, Job.weight, Job.finished_at).where(Job.id.in_(ids))
        )


def recent_durations(connection: Connection) -> list[tuple[str, float | None, float]]:
    """The kind, stated duration and true work of recent successes, oldest first."""
    recent = (
        select(Attempt)
        .where(Attempt.finished_at.is_not(None))
        .order_by(Attempt.finished_at.desc())
        .limit(_HISTORY)
        .subquery()
    )
    work = (recent.c.finished_at - recent.c.started_at) * recent.c.speed
    query = (
        select(Action.kind, Task.duration, work)
        .select_from(recent)
        .join(Task, and_(Task.subjob_id == recent.c.subjob_id, Task.number == recent.c.task))
        .join(Action, TASK_ACTION)
        .where(recent.c.state == "succeeded", Action.kind.is_not(None))
        .order_by(recent.c.finished_at)
    )
    return [(str(kind), stated, work) for kind, stated, work in connection.execute(query)]


def _columns(model: type[Base], record: Any) -> list[Any]:
    """The table's columns that the record has fields for, in the record's order."""
    columns = model.__table__.columns
    return [columns[each.name] for each in fields(record) if each.name in columns]


@cache
def _queries(by_batch: bool) -> _Queries:
    wanted: Any = Job.settled_at.is_(None)
    if by_batch:
        wanted &= Job.batch_id.in_(bindparam("batches", expanding=True))
    subjob_ids = select(Subjob.id).join(Job).where(wanted)
    job_columns = _columns(Job, JobRecord)
    planned = Batch.algorithm.is_not(None)
    return _Queries(
        select(*job_columns, Batch.submitted_at, Batch.submitted_by, planned)
        .join(Batch)
        .where(wanted),
        select(Subjob.__table__).join(Job).where(wanted).order_by(Subjob.id),
        select(Action.__table__).where(Action.subjob_id.in_(subjob_ids)),
        select(Task.subjob_id, Task.number, Task.duration, Task.action)
        .where(Task.subjob_id.in_(subjob_ids), Task.state == "pending")
        .order_by(Task.subjob_id, Task.number),
        select(Attempt.__table__)
        .join(Task, TASK_ATTEMPT)
        .where(Attempt.subjob_id.in_(subjob_ids), Task.state == "pending")
        .order_by(Attempt.number),
    )


def _run_to_completion(reading: Reading) -> list[JobRecord]:
    try:
        while True:
            next(reading)
    except StopIteration as end:
        jobs: list[JobRecord] = end.value
        return jobs


def _read(
    connection: Connection, queries: _Queries, scope: dict[str, Any], streamed: bool
) -> Reading:
    """Read the jobs that the queries select, yielding after each step.

    Unless `streamed` is set, PostgreSQL sends each result whole, which saves round trips.
    """

    def steps(query: Executable) -> Iterator[Sequence[Any]]:
        options = {"stream_results": streamed}
        result = connection.execute(query, scope, execution_options=options)
        return result.partitions(_ROWS_IN_A_STEP)

    jobs: dict[int, JobRecord] = {}
    for rows in steps(queries.jobs):
        jobs |= {row.id: JobRecord(*row) for row in rows}
        yield
    subjobs: dict[int, SubjobRecord] = {}
    for rows in steps(queries.subjobs):
        for row in rows:
            subjobs[row.id] = subjob = _subjob(row)
            jobs[row.job_id].subjobs.append(subjob)
        yield
    actions: dict[tuple[int, int], ActionRecord] = {}
    for rows in steps(queries.actions):
        for subjob_id, number, spec, kind, retries in rows:
            actions[subjob_id, number] = ActionRecord(spec.encode(), kind, retries)
        yield
    for rows in steps(queries.tasks):
        _add_tasks(rows, subjobs, actions)
        yield
    if any(job.started_at is not None for job in jobs.values()):
        for rows in steps(queries.attempts):
            for row in rows:
                subjob = subjobs[row.subjob_id]
                subjob.attempts.append(_attempt(row, subjob.sites))
            yield
    waiting = [id for id, job in jobs.items() if job.waiting_for and job.finished_at is None]
    for ids in chunks(waiting, _ROWS_IN_A_STEP):
        for id, edges in groupby(sorted(graph.parents(connection, ids)), attrgetter("job_id")):
            jobs[id].parents = tuple(edge.parent_id for edge in edges)
        yield
    return [jobs[id] for id in sorted(jobs)]


def _add_tasks(
    rows: Sequence[Any],
    subjobs: dict[int, SubjobRecord],
    actions: dict[tuple[int, int], ActionRecord],
) -> None:
    """Append task rows to their subjobs. The rows must be ordered by subjob and task number."""
    for (subjob_id, action_number), group in groupby(rows, itemgetter(0, 3)):
        subjob, tasks = subjobs[subjob_id], list(group)
        subjob.numbers.extend([task[1] for task in tasks])
        if action_number is None:
            action = SIMULATED
            subjob.durations += [task[2] for task in tasks]
        else:  # One entry's tasks have one duration, and sharing the object saves memory.
            action = actions[subjob_id, action_number]
            subjob.durations += [tasks[0][2]] * len(tasks)
        distinct = subjob.actions.distinct
        if not distinct or distinct[-1] is not action:
            distinct.append(action)
        subjob.actions.indices.extend([len(distinct) - 1] * len(tasks))


def _subjob(row: Any) -> SubjobRecord:
    return SubjobRecord(
        id=row.id,
        sites=sites_of(row),
        shape=shape_of(row),
        position=row.position,
        release=row.release,
        task_count=row.task_count,
        tasks_done=row.tasks_done,
        tasks_failed=row.tasks_failed,
        last_ended_at=row.last_ended_at,
    )


def _attempt(row: Any, sites: Sites) -> AttemptRecord:
    columns = row._asdict()
    columns["others"] = other_machines(columns.pop("other_machines"))
    # A row from before the `cluster` column always belongs to a subjob with one site.
    if row.cluster is None and sites:
        (columns["cluster"],) = sites
    return AttemptRecord(**columns)
