"""What the client gives back. Fields that a later coordinator adds are ignored."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from datetime import datetime
from operator import index
from typing import Any, Literal, TypeVar

from sigmaq.errors import InputError, SigmaqError
from sigmaq.model import Job
from sigmaq.text.wording import quote

JobState = Literal["queued", "running", "succeeded", "failed", "cancelled"]

_T = TypeVar("_T")


@dataclass(frozen=True, kw_only=True)
class Batch:
    """An accepted submission."""

    id: int
    jobs: dict[str, int]  # ids by name, in the order given


@dataclass(frozen=True, kw_only=True)
class JobStatus:
    """A job as it stood when it was asked for."""

    id: int
    batch_id: int
    name: str
    state: JobState
    weight: float
    error: str | None
    retry_of: int | None
    tasks_total: int
    tasks_done: int
    tasks_failed: int
    submitted_by: str
    submitted_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    predicted_finish_at: datetime | None
    waiting_for: int = 0  # how many of its parents have not ended
    cancelled_by: int | None = None  # the job whose failure or cancellation cancelled it


@dataclass(frozen=True, kw_only=True)
class Attempt:
    """One run of one task, with what it has printed."""

    job_id: int
    cluster: str
    task: int
    attempt: int
    machine: int
    worker: str
    state: Literal["running", "succeeded", "failed", "cancelled", "lost"]
    exit_code: int | None
    error: str | None
    started_at: datetime
    finished_at: datetime | None
    stdout: str
    stderr: str
    subjob: int = 0  # its position in the job
    machines: tuple[int, ...] = ()  # every machine that the attempt held
    cpus: int = 1
    memory: int = 0  # MiB, as stated
    gpus: int = 0
    peak_memory: float | None = None  # MiB, if it was measured
    cpu_seconds: float | None = None


@dataclass(frozen=True, kw_only=True)
class TaskResult:
    """What a task returned: a callable's value, or what a command wrote to $SIGMAQ_RESULT."""

    cluster: str
    task: int
    result: Any
    subjob: int = 0


@dataclass(frozen=True, kw_only=True)
class Standing:
    """How a subjob stands: at its cluster or, if it is movable, where it stands best."""

    cluster: str  # or words such as "any of eu, us"
    position: int | None  # in the cluster's order, from 1; None once no task waits
    order_length: int
    tasks_queued: int
    tasks_running: int
    tasks_done: int
    tasks_failed: int
    predicted_finish_at: datetime | None
    reason: str  # a fixed word, for programs
    detail: str  # a sentence, for people
    subjob: int = 0
    any_of: list[str] | Literal["all"] | None = None


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """Why a job waits, and when it will finish."""

    job: JobStatus
    summary: str
    bottleneck: str | None  # the cluster that holds it back
    predicted_finish_at: datetime | None
    sites: list[Standing]


@dataclass(frozen=True, kw_only=True)
class ClusterStatus:
    """A cluster's machines and load."""

    name: str
    machines: int
    machines_online: int
    machines_busy: int
    speeds: list[float]
    tasks_queued: int
    work_queued_seconds: float
    draining: bool
    movable_tasks_queued: int = 0  # those that may run here or elsewhere
    gpus_online: int = 0
    gpus_busy: int = 0
    memory_busy: int = 0  # MiB


@dataclass(frozen=True, kw_only=True)
class Preview:
    """What a submission would do."""

    predicted_seconds: dict[str, float | None]  # until each new job ends, by name
    jobs_delayed: int
    weighted_delay: float  # what it adds to the other jobs' objective
    delays: dict[int, float]  # the longest, in seconds by job id
    clusters_without_workers: list[str]
    warnings: Sequence[str] = ()  # These name wide tasks that could not start.


class JobFailedError(SigmaqError):
    """Jobs that were waited for failed or were cancelled."""

    def __init__(self, message: str, jobs: list[JobStatus] | None = None) -> None:
        super().__init__(message)
        self.jobs = jobs or []


def read(kind: type[_T], document: Mapping[str, Any], **ready: Any) -> _T:
    """Build a record from the API's document, and from the `ready` fields as they are."""
    for field in fields(kind):  # type: ignore[arg-type]
        if field.name not in ready and (field.default is MISSING or field.name in document):
            value = document[field.name]
            is_time = field.name.endswith("_at") and value is not None
            ready[field.name] = datetime.fromisoformat(value) if is_time else value
    return kind(**ready)


JobRef = int | JobStatus | Batch  # where one job is meant, a batch must hold one


def job_ids(jobs: JobRef | Iterable[JobRef]) -> list[int]:
    """Flatten ids, statuses, batches and iterables of them into a list of job ids."""
    if isinstance(jobs, Batch):
        return list(jobs.jobs.values())
    if isinstance(jobs, JobStatus):
        return [jobs.id]
    if isinstance(jobs, Iterable) and not isinstance(jobs, str | bytes | Job):
        return [id for each in jobs for id in job_ids(each)]
    if not hasattr(jobs, "__index__") or index(jobs) < 1:
        raise InputError(
            f"the job is {quote(jobs)}, but must be an id from 1 up, a JobStatus, "
            "or the Batch that submit returned"
        )
    return [index(jobs)]
