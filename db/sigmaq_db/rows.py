"""New rows, with each table's columns in its own order, for `bulk.insert_rows`."""

from typing import NamedTuple


class BatchRow(NamedTuple):
    id: int
    submitted_at: float
    submitted_by: str
    idempotency_key: str | None
    digest: str | None
    algorithm: None = None
    predicted: None = None
    lower_bound: None = None
    guarantee: None = None
    from_job: int | None = None


class JobRow(NamedTuple):
    id: int
    batch_id: int
    name: str
    weight: float
    release: float
    due: float | None
    fail_fast: bool
    retry_of: int | None = None
    state: str = "queued"
    error: str | None = None
    tasks_total: int = 0
    tasks_done: int = 0
    tasks_failed: int = 0
    started_at: None = None
    finished_at: None = None
    settled_at: None = None
    waiting_for: int = 0
    cancelled_by: None = None


class SubjobRow(NamedTuple):
    id: int
    job_id: int
    cluster: str | None
    release: float
    task_count: int
    tasks_queued: int
    tasks_running: int = 0
    tasks_done: int = 0
    tasks_failed: int = 0
    work_queued: float = 0.0
    last_ended_at: None = None
    position: int = 0
    cpus: int = 1
    memory: int = 0
    gpus: int = 0
    any_of: str | None = None


class ActionRow(NamedTuple):
    subjob_id: int
    number: int
    spec: str
    kind: str | None
    retries: int
