"""The messages, which travel as JSON."""

from typing import Any, Literal, NamedTuple

import orjson

EndState = Literal["succeeded", "failed", "cancelled", "lost"]
Cause = Literal[
    "refused",  # the worker's allow-list forbids it
    "unfit",  # this worker could not start it, though another may
    "permanent",  # no retry can mend it
    "handed_back",  # the worker is stopping; this draws on no budget
]


class LinkError(Exception):
    """Redis could not be reached, or refused a command."""


class StaleError(Exception):
    """Redis no longer holds the state that the caller knows."""


class Hello(NamedTuple):
    """A worker process's heartbeat."""

    id: str  # new for each life, so that liveness never hangs on a name
    name: str
    cluster: str
    speeds: list[float]
    allows: list[str]
    queue: str
    admitted: bool
    beat: int


class Assignment(NamedTuple):
    """One attempt at a task, as handed to a machine."""

    subjob: int
    task: int
    attempt: int
    job: int
    job_name: str
    task_count: int
    duration: float | None
    action: dict[str, Any]
    submitter: str = ""  # the name of the token that submitted the job


class Start(NamedTuple):
    subjob: int
    task: int
    attempt: int
    machine: int
    at: float


class Ending(NamedTuple):
    """How an attempt ended."""

    state: EndState
    exit_code: int | None = None
    error: str | None = None
    cause: Cause | None = None
    result: str | None = None  # JSON text
    stdout: str = ""
    stderr: str = ""


class Outcome(NamedTuple):
    start: Start
    at: float
    ending: Ending


class Progress(NamedTuple):
    """What a running attempt has printed so far."""

    start: Start
    stdout: str
    stderr: str


class Report(NamedTuple):
    """One entry of the stream. `seq` counts a cluster's entries, so that a lost one shows."""

    cluster: str
    epoch: int
    seq: int
    at: float
    worker: str
    kind: Literal["turn", "synced", "left"]
    ended: list[Outcome]
    started: list[Start]
    progress: list[Progress]


def encode(message: Any) -> bytes:
    return orjson.dumps(message, default=tuple)


def decode_hello(raw: bytes) -> Hello:
    return Hello(*orjson.loads(raw))


def decode_report(raw: bytes) -> Report:
    cluster, epoch, seq, at, worker, kind, ended, started, progress = orjson.loads(raw)
    return Report(
        cluster,
        epoch,
        seq,
        at,
        worker,
        kind,
        [Outcome(Start(*start), end, Ending(*ending)) for start, end, ending in ended],
        [Start(*start) for start in started],
        [Progress(Start(*start), stdout, stderr) for start, stdout, stderr in progress],
    )


def task_prefix(job: int, job_name: str, task_count: int) -> bytes:
    """The part of `task_entry` that a subjob's tasks share."""
    return orjson.dumps([job, job_name, task_count])[1:-1]


def task_entry(
    prefix: bytes, task: int, attempt: int, base: float, duration: float | None, action: bytes
) -> bytes:
    """A queued task: three numbers for the claim script, then the rest of an `Assignment`."""
    return b"%a %d %d %b,%b,%b" % (base, task, attempt, prefix, orjson.dumps(duration), action)
