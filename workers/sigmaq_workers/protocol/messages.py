"""The messages, which travel as JSON."""

import hashlib
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import orjson

# Raise this number whenever a coordinator of the previous protocol could not read the messages.
PROTOCOL = 4
# Workers of these protocols run today's tasks correctly. A worker of any other has its reports
# recorded, and is given no task. Protocol 3 differs only in that its endings lack `conversion`.
SERVED_PROTOCOLS = range(3, PROTOCOL + 1)

Key = tuple[int, int, int]  # what tells one attempt from every other: subjob, task and attempt
EndState = Literal["succeeded", "failed", "cancelled", "lost"]
Cause = Literal[
    "refused",  # the worker's allow-list forbids it
    "unfit",  # this worker could not start it, though another may
    "permanent",  # no retry can mend it
    "handed_back",  # the worker is stopping; this draws on no budget
]
ReportKind = Literal[
    "turn",  # what a worker has ended, started and claimed, or what running tasks have printed
    "announced",  # `started` is all that the worker has run or runs, and their outcomes will follow
    "resent",  # some of those outcomes
    "synced",  # the last of them, and all that the worker is running
    "left",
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
    # Workers of protocol 1 send neither `protocol` nor `version`.
    protocol: int = 1
    version: str | None = None
    memory: int | None = None  # MiB
    gpus: int = 0
    lifetime: float | None = None  # seconds left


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
    failures: int = 0  # how many of its retries the task has used

    @property
    def key(self) -> Key:
        return self.subjob, self.task, self.attempt


class Start(NamedTuple):
    subjob: int
    task: int
    attempt: int
    machine: int
    at: float
    others: tuple[int, ...] = ()  # the further machines that a wide task holds

    @property
    def key(self) -> Key:
        return self.subjob, self.task, self.attempt


class Ending(NamedTuple):
    """How an attempt ended."""

    state: EndState
    exit_code: int | None = None
    error: str | None = None
    cause: Cause | None = None
    result: str | None = None  # JSON text
    stdout: str = ""
    stderr: str = ""
    retry_in: float | None = None  # the task itself asks for another attempt, whatever `retries` is
    peak_memory: float | None = None  # MiB
    cpu_seconds: float | None = None
    conversion: str | None = None  # which parts of an executor's result have changed their type


class EncodedOutcome(NamedTuple):
    start: Start
    text: bytes


class Outcome(NamedTuple):
    start: Start
    at: float
    ending: Ending

    def encoded(self) -> EncodedOutcome:
        return EncodedOutcome(self.start, encode(self))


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
    kind: ReportKind
    ended: list[Outcome]
    started: list[Start]
    progress: list[Progress]
    # Prefetched tasks, each of which the worker will start or give back.
    claimed: Sequence[Key] = ()
    returned: Sequence[Key] = ()


@lru_cache(maxsize=1024)
def user_number(submitter: str) -> int:
    """Return a user's number for the scripts. It has 40 bits, as Lua prints only 14 digits."""
    return int.from_bytes(hashlib.blake2b(submitter.encode(), digest_size=5).digest())


def encode(message: Any) -> bytes:
    return orjson.dumps(message, default=tuple)


def decode_hello(raw: bytes) -> Hello:
    return Hello(*orjson.loads(raw)[: len(Hello._fields)])  # a later protocol may add fields


def decode_report(raw: bytes) -> Report:
    report = Report(*orjson.loads(raw))
    return report._replace(
        ended=[Outcome(_start(start), end, Ending(*ending)) for start, end, ending in report.ended],
        started=[_start(start) for start in report.started],
        progress=[Progress(_start(start), *printed) for start, *printed in report.progress],
    )


def _start(fields: Sequence[Any]) -> Start:
    subjob, task, attempt, machine, at, *wide = fields
    return Start(subjob, task, attempt, machine, at, *map(tuple, wide))


class EntryWriter:
    """Writes a subjob's tasks as Redis queues them: five numbers for the claim script, and then
    the rest of an `Assignment`."""

    def __init__(self, job: int, job_name: str, task_count: int, submitter: str) -> None:
        self._job = orjson.dumps([job, job_name, task_count])[1:-1]
        self._submitter = orjson.dumps(submitter)
        self._user = user_number(submitter)

    def entry(
        self,
        *,
        task: int,
        attempt: int,
        base: float,
        need: int,
        duration: float | None,
        action: bytes,
        failures: int,
    ) -> bytes:
        head = b"%a %d %d %d %d " % (base, task, attempt, need, self._user)
        stated = orjson.dumps(duration)
        return b"%b%b,%b,%b,%b,%d" % (head, self._job, stated, action, self._submitter, failures)
