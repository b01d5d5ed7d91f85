"""The tables. Users query the views, so these may change, through a migration.

Columns ending in `_at` hold Unix seconds on Redis's clock. `release` and `due` count from the
batch's submission. Memory is in MiB.
"""

from typing import Any, ClassVar

from sqlalchemy import (
    JSON,
    BigInteger,
    CheckConstraint,
    Double,
    ForeignKey,
    ForeignKeyConstraint,
    Index,
    Integer,
    MetaData,
    Text,
    text,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

UNFINISHED = ("queued", "running")
# These are the conditions of the partial indexes on `subjobs`. SQLite uses a partial index only for
# a query that repeats its condition.
HAS_TASKS_LEFT = "tasks_queued + tasks_running > 0"
WIDE_AND_QUEUED = "tasks_queued > 0 AND cpus + memory + gpus > 1"

# On SQLite only INTEGER keys are row ids, and they have 64 bits too.
_INTEGER = BigInteger().with_variant(Integer(), "sqlite")
_CLUSTERED = {"sqlite_with_rowid": False}


def _one_of(column: str, *values: str) -> CheckConstraint:
    return CheckConstraint(f"{column} IN {values}", name=column)


def _partial(name: str, condition: str, *columns: str, unique: bool = False) -> Index:
    where = text(condition)
    return Index(name, *columns, unique=unique, sqlite_where=where, postgresql_where=where)


def _unenforced_key(column: str, target: str) -> ForeignKeyConstraint:
    """A foreign key that tells SQLAlchemy how to join, and that the database does not have.

    A large batch is written from its tasks upwards, and pruned from its own row downwards, in
    many transactions. Rows without a parent are not part of the record, so a reader joins upwards.
    """
    key = ForeignKeyConstraint([column], [target], info={"enforced": False})
    return key.ddl_if(callable_=lambda *_, **__: False)


def _given_key() -> Any:
    """Return a primary key column whose values are supplied by us and not by the database."""
    return mapped_column(primary_key=True, autoincrement=False)


class Base(DeclarativeBase):
    type_annotation_map: ClassVar = {int: _INTEGER, float: Double(), str: Text()}
    metadata = MetaData(
        naming_convention={
            "ix": "ix_%(table_name)s_%(column_0_name)s",
            "uq": "uq_%(table_name)s_%(column_0_name)s",
            "ck": "ck_%(table_name)s_%(constraint_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "pk": "pk_%(table_name)s",
        }
    )


class Counter(Base):
    """The last batch, job and subjob id given out, and the current epoch."""

    __tablename__ = "counters"

    name: Mapped[str] = mapped_column(primary_key=True)
    value: Mapped[int]


class Cluster(Base):
    __tablename__ = "clusters"

    name: Mapped[str] = mapped_column(primary_key=True)
    # What plans assume while no worker is up: the declared machines, or else the last seen.
    speeds: Mapped[list[float]] = mapped_column(JSON)
    declared_machines: Mapped[int]
    draining: Mapped[bool]
    # If it has been declared, each host's `machines` (a count), `memory` and `gpus`.
    hosts: Mapped[list[dict[str, Any]] | None] = mapped_column(JSON)


class Worker(Base):
    """A worker process that holds a lease."""

    __tablename__ = "workers"

    id: Mapped[str] = mapped_column(primary_key=True)
    cluster: Mapped[str] = mapped_column(ForeignKey("clusters.name"))
    name: Mapped[str]
    queue: Mapped[str]
    allows: Mapped[list[str]] = mapped_column(JSON)
    joined_at: Mapped[float]
    protocol: Mapped[int] = mapped_column(server_default=text("1"))
    version: Mapped[str | None]
    resting_until: Mapped[float | None]
    rest_reason: Mapped[str | None]
    memory: Mapped[int | None]
    gpus: Mapped[int] = mapped_column(server_default=text("0"))
    ends_at: Mapped[float | None]


class Machine(Base):
    __tablename__ = "machines"

    cluster: Mapped[str] = mapped_column(ForeignKey("clusters.name"), primary_key=True)
    number: Mapped[int] = _given_key()
    worker_id: Mapped[str] = mapped_column(ForeignKey("workers.id"), index=True)
    speed: Mapped[float]


class Batch(Base):
    __tablename__ = "batches"
    __table_args__ = (_partial("ix_batches_from_job", "from_job IS NOT NULL", "from_job"),)

    id: Mapped[int] = _given_key()
    submitted_at: Mapped[float]
    submitted_by: Mapped[str]
    idempotency_key: Mapped[str | None] = mapped_column(unique=True)
    # The request's digest tells a repeated request from another one that reuses the key.
    digest: Mapped[str | None]
    algorithm: Mapped[str | None]
    predicted: Mapped[float | None]
    lower_bound: Mapped[float | None]
    guarantee: Mapped[float | None]
    # This is the job whose task submitted the batch, as the client reported it.
    from_job: Mapped[int | None]


class StagedBatch(Base):
    """A large batch whose tasks and actions are being written, before its jobs exist."""

    __tablename__ = "staged_batches"

    id: Mapped[int] = _given_key()
    first_subjob: Mapped[int]
    last_subjob: Mapped[int]
    written_at: Mapped[float | None]  # The time of its latest piece, or null once it is abandoned.


class PrunedBatch(Base):
    """A batch whose own row has been deleted, and whose jobs are still to be."""

    __tablename__ = "pruned_batches"

    id: Mapped[int] = _given_key()


class PrunedJob(Base):
    """A job whose own row has been deleted, and whose subjobs and tasks are still to be."""

    __tablename__ = "pruned_jobs"

    id: Mapped[int] = _given_key()


class BatchSize(Base):
    """The bytes that a batch keeps in the database, apart from its parcels."""

    __tablename__ = "batch_sizes"

    batch_id: Mapped[int] = _given_key()
    size: Mapped[int]


class Job(Base):
    __tablename__ = "jobs"
    __table_args__ = (
        _one_of("state", *UNFINISHED, "succeeded", "failed", "cancelled"),
        CheckConstraint("(state IN ('queued', 'running')) = (finished_at IS NULL)", name="finish"),
        Index("ix_jobs_batch_id", "batch_id", "state"),
        Index("ix_jobs_state", "state", "id"),
        _partial("ix_jobs_unsettled", "settled_at IS NULL", "id"),
        _unenforced_key("batch_id", "batches.id"),
    )

    id: Mapped[int] = _given_key()
    batch_id: Mapped[int]
    name: Mapped[str]
    weight: Mapped[float]
    release: Mapped[float]
    due: Mapped[float | None]
    fail_fast: Mapped[bool]
    retry_of: Mapped[int | None] = mapped_column(index=True)
    state: Mapped[str]
    error: Mapped[str | None]
    tasks_total: Mapped[int]
    tasks_done: Mapped[int]
    tasks_failed: Mapped[int]
    started_at: Mapped[float | None]
    finished_at: Mapped[float | None]
    # A job settles once it has ended and its last attempt has stopped.
    settled_at: Mapped[float | None]
    # The number of its parents that have not settled, and of its rows in `input_waits`.
    waiting_for: Mapped[int] = mapped_column(server_default=text("0"))
    # If the job was cancelled because an ancestor did not succeed, this is that ancestor.
    cancelled_by: Mapped[int | None]


class Dependency(Base):
    __tablename__ = "dependencies"
    __table_args__ = (_CLUSTERED,)

    job_id: Mapped[int] = mapped_column(ForeignKey("jobs.id"), primary_key=True)
    # The parent may have been pruned, so this column has no foreign key.
    parent_id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False, index=True)
    needs_success: Mapped[bool]


class Parcel(Base):
    __tablename__ = "parcels"

    digest: Mapped[str] = mapped_column(primary_key=True)
    piece: Mapped[int] = _given_key()
    last: Mapped[bool]
    content: Mapped[bytes]


class JobParcel(Base):
    """A parcel is kept for as long as a job that needs it is."""

    __tablename__ = "job_parcels"
    __table_args__ = (_CLUSTERED,)

    job_id: Mapped[int] = mapped_column(ForeignKey("jobs.id"), primary_key=True)
    digest: Mapped[str] = mapped_column(primary_key=True, index=True)


class ResultList(Base):
    """Describes a job's results as the text of one JSON list, which other jobs take as an input."""

    __tablename__ = "result_lists"

    job_id: Mapped[int] = _given_key()
    digest: Mapped[str] = mapped_column(index=True)
    size: Mapped[int]  # in bytes
    content: Mapped[str | None]  # Only a short list is kept as text.


class ResultPiece(Base):
    """Where a piece of a result list begins among the stored results."""

    __tablename__ = "result_pieces"

    job_id: Mapped[int] = _given_key()
    piece: Mapped[int] = _given_key()
    position: Mapped[int]  # of the subjob
    task: Mapped[int]
    skip: Mapped[int]  # The bytes of that task's part of the list that are in earlier pieces.
    size: Mapped[int]
    last: Mapped[bool]


class InputWait(Base):
    """A job that is ready, except that a parent's result list has yet to be indexed."""

    __tablename__ = "input_waits"

    job_id: Mapped[int] = _given_key()
    parent_id: Mapped[int] = _given_key()


class Subjob(Base):
    """The tasks of one shape in a submitted subjob. That subjob's rows share a `position`."""

    __tablename__ = "subjobs"
    __table_args__ = (
        _partial("ix_subjobs_unfinished", HAS_TASKS_LEFT, "cluster"),
        _partial("ix_subjobs_wide", WIDE_AND_QUEUED, "job_id"),
        _unenforced_key("job_id", "jobs.id"),
    )

    id: Mapped[int] = _given_key()
    job_id: Mapped[int] = mapped_column(index=True)
    cluster: Mapped[str | None] = mapped_column(ForeignKey("clusters.name"))  # null if movable
    release: Mapped[float]  # the later of its own and its job's
    # This counts the tasks of all shapes as first submitted, even in a retry that holds fewer.
    task_count: Mapped[int]
    tasks_queued: Mapped[int]
    tasks_running: Mapped[int]
    tasks_done: Mapped[int]
    tasks_failed: Mapped[int]
    work_queued: Mapped[float]
    last_ended_at: Mapped[float | None]
    position: Mapped[int] = mapped_column(server_default=text("0"))
    cpus: Mapped[int] = mapped_column(server_default=text("1"))
    memory: Mapped[int] = mapped_column(server_default=text("0"))
    gpus: Mapped[int] = mapped_column(server_default=text("0"))
    # `sites.stored_any_of` encodes this. If it lists one cluster, `cluster` is set too.
    any_of: Mapped[str | None]


class Action(Base):
    """What to run, stored once however many tasks `count` makes of it."""

    __tablename__ = "actions"
    __table_args__ = (_unenforced_key("subjob_id", "subjobs.id"),)

    subjob_id: Mapped[int] = _given_key()
    number: Mapped[int] = _given_key()
    spec: Mapped[str]  # JSON
    kind: Mapped[str | None]
    retries: Mapped[int]


class Task(Base):
    __tablename__ = "tasks"
    __table_args__ = (
        _one_of("state", "pending", "succeeded", "failed", "cancelled"),
        _unenforced_key("subjob_id", "subjobs.id"),
        _CLUSTERED,
    )

    subjob_id: Mapped[int] = _given_key()
    number: Mapped[int] = _given_key()
    duration: Mapped[float | None]
    action: Mapped[int | None]
    state: Mapped[str]


class Attempt(Base):
    """One run of a task on a worker."""

    __tablename__ = "attempts"
    __table_args__ = (
        _one_of("state", "running", "succeeded", "failed", "cancelled", "lost"),
        CheckConstraint("(state = 'running') = (finished_at IS NULL)", name="finish"),
        CheckConstraint("finished_at >= started_at", name="duration"),
        _partial("uq_attempts_success", "state = 'succeeded'", "subjob_id", "task", unique=True),
        _partial("ix_attempts_failed", "state = 'failed'", "worker_id", "finished_at"),
        _CLUSTERED,
    )

    subjob_id: Mapped[int] = mapped_column(ForeignKey("subjobs.id"), primary_key=True)
    task: Mapped[int] = _given_key()
    number: Mapped[int] = _given_key()
    worker_id: Mapped[str]
    worker: Mapped[str]
    machine: Mapped[int]
    speed: Mapped[float]
    state: Mapped[str]
    started_at: Mapped[float]
    finished_at: Mapped[float | None] = mapped_column(index=True)
    exit_code: Mapped[int | None]
    error: Mapped[str | None]
    # This says whether the attempt counted against the task's retries or its allowed losses.
    charged: Mapped[bool]
    retry_at: Mapped[float | None]  # when the task itself asked to run again
    # This is null in rows from before schema 0006, so queries use `sites.RAN_AT`.
    cluster: Mapped[str | None]
    # These are the numbers of a wide task's further machines, separated by commas.
    other_machines: Mapped[str | None]
    peak_memory: Mapped[float | None]
    cpu_seconds: Mapped[float | None]


class Output(Base):
    """An attempt's result and output, if it had any."""

    __tablename__ = "outputs"

    subjob_id: Mapped[int] = mapped_column(ForeignKey("subjobs.id"), primary_key=True)
    task: Mapped[int] = _given_key()
    attempt: Mapped[int] = _given_key()
    result: Mapped[str | None]  # JSON
    stdout: Mapped[str]
    stderr: Mapped[str]
    conversion: Mapped[str | None]  # Which parts of an executor's result changed their type.


class Plan(Base):
    __tablename__ = "plans"

    id: Mapped[int] = mapped_column(primary_key=True)
    planned_at: Mapped[float]
    algorithm: Mapped[str]
    jobs: Mapped[int]
    objective: Mapped[float]
    lower_bound: Mapped[float]
    guarantee: Mapped[float | None]
    planning_seconds: Mapped[float]
    detail: Mapped[str | None]  # JSON, kept for the latest plan only


class Forecast(Base):
    """A job's predicted finish. It is kept out of `jobs`, so that updating it locks no job."""

    __tablename__ = "forecasts"

    job_id: Mapped[int] = _given_key()
    finish_at: Mapped[float | None]


class Notice(Base):
    """A change that the planning coordinator must read. It commits with the change itself."""

    __tablename__ = "notices"
    __table_args__ = (_one_of("kind", "batch", "job", "clusters"), {"sqlite_autoincrement": True})

    id: Mapped[int] = mapped_column(primary_key=True)
    kind: Mapped[str]
    subject: Mapped[int | None]


class Token(Base):
    __tablename__ = "tokens"
    __table_args__ = (
        _one_of("role", "read", "submit", "admin", "user", "worker"),
        CheckConstraint("(role = 'worker') = (cluster IS NOT NULL)", name="cluster"),
        CheckConstraint("(role = 'user') = (first_batch IS NOT NULL)", name="first_batch"),
    )

    name: Mapped[str] = mapped_column(primary_key=True)
    digest: Mapped[str] = mapped_column(unique=True)
    role: Mapped[str]
    created_at: Mapped[float]
    cluster: Mapped[str | None]
    share: Mapped[float | None]
    max_queued: Mapped[int | None]
    first_batch: Mapped[int | None]
    max_stored: Mapped[int | None]  # in bytes
    # The sum of its batches' `batch_sizes`, and of its `token_parcels`.
    stored_bytes: Mapped[int] = mapped_column(server_default=text("0"))


class TokenParcel(Base):
    """A parcel counts once for a token, however many of the token's jobs need it."""

    __tablename__ = "token_parcels"

    token: Mapped[str] = mapped_column(primary_key=True)
    digest: Mapped[str] = mapped_column(primary_key=True)
    size: Mapped[int]


class AuditEntry(Base):
    """Who cancelled or reweighted a job, or drained or resumed a cluster."""

    __tablename__ = "audit_entries"

    id: Mapped[int] = mapped_column(primary_key=True)
    changed_at: Mapped[float]
    changed_by: Mapped[str]
    action: Mapped[str]
    job_id: Mapped[int | None] = mapped_column(index=True)
    cluster: Mapped[str | None]
    old_weight: Mapped[float | None]
    new_weight: Mapped[float | None]


class MachineUse(Base):
    """A user's recent use of a cluster, in machine-seconds that are decayed up to `counted_at`."""

    __tablename__ = "machine_use"

    submitter: Mapped[str] = mapped_column(primary_key=True)
    cluster: Mapped[str] = mapped_column(primary_key=True)
    seconds: Mapped[float]
    excess: Mapped[float]  # This is the use beyond the user's share while others waited.
    # This counts the user's machines, and is null unless the cluster is divided among users.
    allotted: Mapped[int | None]
    counted_at: Mapped[float]
