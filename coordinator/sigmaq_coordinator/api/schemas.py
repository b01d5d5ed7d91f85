"""The documents that the API takes and gives. Fields may be added, and are never taken away."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StrictBool

from sigmaq import limits
from sigmaq.model import fields
from sigmaq_coordinator.api.parameters import LARGEST_ID
from sigmaq_db.tokens import Role

JobState = Literal["queued", "running", "succeeded", "failed", "cancelled"]
AttemptState = Literal["running", "succeeded", "failed", "cancelled", "lost"]
Reason = Literal[
    "done",
    "running",
    "no_workers",
    "draining",
    "not_released",
    "retrying",
    "reserved",
    "queued",
    "unfit",
    "needs_upgrade",
    "deadlock",
    "not_ready",
    "waiting",
    "too_large",
    "no_room",
    "lifetime",
    "promised",
]
Time = Annotated[datetime, BeforeValidator(lambda seconds: datetime.fromtimestamp(seconds, UTC))]


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid")


def _example(**body: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [body]})


class Reweighting(_Request):
    model_config = _example(weight=5)
    weight: fields.Weight


class Cancellation(_Request):
    model_config = _example(ids=[3, 4])
    ids: list[Annotated[int, Field(strict=True, ge=1, le=LARGEST_ID)]] = Field(
        min_length=1, max_length=limits.MAX_CANCELLED_AT_ONCE, fail_fast=True
    )


class Pruning(_Request):
    model_config = _example(older_than="30d", dry_run=True)
    older_than: fields.Seconds = Field(description="Delete batches that ended this long ago.")
    dry_run: StrictBool = False


class Error(BaseModel):
    detail: str


class Health(BaseModel):
    status: Literal["ok"] = "ok"
    planning: bool = Field(description="False on a coordinator that is standing by.")


class JobName(BaseModel):
    id: int
    name: str


class Accepted(BaseModel):
    id: int = Field(description="The batch.")
    jobs: list[JobName]


class Retried(Accepted):
    has_files: bool = Field(description="Whether it uses files that were attached to the old jobs.")


class Batch(BaseModel):
    """Figures are weighted seconds over the jobs that have succeeded."""

    id: int
    done: bool
    submitted_at: Time
    submitted_by: str
    jobs: int
    jobs_done: int
    jobs_failed: int
    jobs_cancelled: int
    tasks_total: int
    tasks_done: int
    tasks_failed: int
    objective: float | None
    weighted_flow: float | None
    weighted_lateness: float | None
    algorithm: str | None
    predicted: float | None = Field(description="The objective under the batch's first plan.")
    lower_bound: float | None
    guarantee: float | None
    has_dependencies: bool


class Node(JobName):
    state: JobState
    waiting_for: int
    batch_id: int
    tasks_total: int
    tasks_done: int


class Edge(BaseModel):
    job_id: int
    parent_id: int
    needs_success: bool


class Graph(BaseModel):
    jobs: list[Node] = Field(description="The batch's jobs, and their parents in other batches.")
    edges: list[Edge]
    truncated: bool = Field(description="Whether jobs or edges were left out.")


class Placement(BaseModel):
    """A successful attempt, in seconds from its batch's submission."""

    job: str
    subjob: int
    cluster: str
    task: int
    machine: int
    machines: list[int]
    start: float
    end: float


class Job(BaseModel):
    id: int
    batch_id: int
    name: str
    state: JobState
    weight: float
    release: float
    due: float | None
    fail_fast: bool
    retry_of: int | None
    error: str | None
    tasks_total: int
    tasks_done: int
    tasks_failed: int
    submitted_by: str
    submitted_at: Time
    started_at: Time | None
    finished_at: Time | None
    predicted_finish_at: Time | None
    waiting_for: int = Field(description="How many of its parents have not ended.")
    cancelled_by: int | None = Field(description="The job whose failure or cancellation ended it.")
    restricted: bool = Field(default=False, description="To a `user` token, that it is another's.")


class Refusal(BaseModel):
    id: int
    error: str


class Cancelled(BaseModel):
    jobs: list[Job]
    refused: list[Refusal]


class _Counts(BaseModel):
    tasks_queued: int
    tasks_running: int
    tasks_done: int
    tasks_failed: int


class _Shape(BaseModel):
    cpus: int
    memory: int = Field(description="MiB; 0 if none is stated.")
    gpus: int


class Demand(_Counts, _Shape):
    """A subjob's tasks of one shape."""


class _Subjob(_Counts):
    subjob: int = Field(description="Its position in the job as first submitted, from 0.")
    cluster: str = Field(description="Or, if it is movable, words such as `any of eu, us`.")
    any_of: list[str] | Literal["all"] | None
    release: float


class _Placed(BaseModel):
    ran_at: dict[str, int] = Field(description="Tasks running or succeeded, by cluster.")


class Part(Demand, _Placed):
    """A subjob's tasks of one shape, and where they ran."""


class Subjob(_Subjob, _Placed):
    shapes: list[Part] = Field(description="The widest first.")


class Relative(JobName):
    state: JobState
    waiting_for: int
    needs_success: bool = Field(description="False for `after_any`.")


class Change(BaseModel):
    changed_at: Time
    changed_by: str
    action: Literal["cancel", "reweight"]
    old_weight: float | None
    new_weight: float | None


class JobDetail(Job):
    subjobs: list[Subjob]
    parents: list[Relative] = Field(description="The first 100, the unfinished foremost.")
    children: list[Relative]
    parent_count: int
    child_count: int
    changes: list[Change] = Field(description="The last 100, oldest first.")


class Progress(BaseModel):
    jobs: int = Field(description="How many of the jobs exist.")
    jobs_ended: int
    tasks: int
    tasks_ended: int
    obstacles: list[str] = Field(description="What keeps tasks from starting, and the way out.")
    seen: str = Field(description="Stands for this answer, in a request that waits for the next.")


class Attempt(_Shape):
    job_id: int
    subjob: int
    cluster: str = Field(description="Where it ran.")
    task: int
    attempt: int
    machine: int
    machines: list[int] = Field(description="All that it held; `machine` is the first.")
    peak_memory: float | None = Field(description="MiB, if it was measured.")
    cpu_seconds: float | None
    worker: str
    state: AttemptState
    exit_code: int | None
    error: str | None
    started_at: Time
    finished_at: Time | None
    stdout: str | None = Field(default=None, description="Only with `output=true`.")
    stderr: str | None = None


class Result(BaseModel):
    subjob: int
    cluster: str
    task: int
    result: Any


class _Page(BaseModel):
    total: int = Field(description="How many there are on all pages.")


class Jobs(_Page):
    jobs: list[Job]


class Attempts(_Page):
    attempts: list[Attempt]


class Results(_Page):
    results: list[Result]


class Batches(BaseModel):
    batches: list[Batch]


class Site(_Subjob):
    """How a subjob stands: at its cluster or, if it is movable, where it stands best."""

    shapes: list[Demand] = Field(description="The widest first.")
    position: int | None = Field(description="Its place in the cluster's order, from 1.")
    order_length: int
    ahead: list[JobName] = Field(description="The first few jobs before it.")
    predicted_finish_at: Time | None
    reason: Reason
    detail: str


class User(BaseModel):
    name: str
    share: float
    share_fraction: float = Field(description="Of the shares of those with unfinished jobs.")
    recent_machine_seconds: float
    use_fraction: float = Field(description="Of all users' recent use.")
    machines_busy: int
    tasks_queued: int
    max_queued: int | None
    allotted: dict[str, int] = Field(description="Machines, at each cluster that is divided.")


class Explanation(BaseModel):
    job: Job
    summary: str
    bottleneck: str | None = Field(description="The cluster that holds the job back.")
    predicted_finish_at: Time | None
    sites: list[Site]
    user: User | None = Field(default=None, description="Its submitter, while it is unfinished.")


class Overview(BaseModel):
    now: Time
    jobs: dict[JobState, int]
    name: str = Field(description="The caller's token.")
    role: Role
    trouble: str | None = Field(description="Why this coordinator is not ready, if it is not.")


class Forecast(BaseModel):
    name: str
    predicted_seconds: float | None = Field(description="Null if a cluster has no workers.")
    predicted_finish_at: Time | None


class Delay(JobName):
    seconds: float


class Preview(BaseModel):
    """What a submission would do."""

    jobs: list[Forecast]
    jobs_delayed: int
    weighted_delay: float = Field(description="What it adds to the other jobs' objective.")
    delays: list[Delay] = Field(description="The longest delays.")
    clusters_without_workers: list[str]
    warnings: list[str] = Field(description="Of wide tasks that could not start.")


class Pruned(BaseModel):
    batches: int
    jobs: int


class Placements(BaseModel):
    placements: list[Placement]
