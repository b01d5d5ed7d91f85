"""What a worker says to Redis."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import orjson

from sigmaq_workers.protocol.connection import CELERY_PREFIX, Connection
from sigmaq_workers.protocol.messages import (
    Assignment,
    Hello,
    Progress,
    StaleError,
    Start,
    encode,
)


class ExpelledError(Exception):
    """The worker's lease ran out, and its attempts were given to others."""


class Lease(NamedTuple):
    """A worker's place in one epoch of its cluster."""

    worker: str
    epoch: int
    machines: list[int]


class Standing(NamedTuple):
    """The answer to a heartbeat."""

    epoch: int
    machines: list[int]
    lease_seconds: float
    seq: int
    recorded: int
    queued: int
    doomed: list[int]


class Grant(NamedTuple):
    """An attempt that a machine holds, with what Redis must be told again in a new epoch."""

    assignment: Assignment
    start: Start
    grade: int
    expected: str


class Claim(NamedTuple):
    seq: int
    recorded: int
    grant: Grant | None
    retry_in: float | None  # set when work was left to a faster machine that may run late


class WorkerLink:
    """For one thread."""

    def __init__(self, url: str, cluster: str, timeout: float) -> None:
        self.connection = Connection(url, timeout)
        self._cluster = cluster

    def beat(
        self, hello: Hello, epoch: int, seq: int, progress: Sequence[Progress] = ()
    ) -> Standing | None:
        """Renew the lease. None until the coordinator has given this worker one."""
        known = epoch, seq, self.connection.server()
        about = hello.id, int(hello.admitted), encode(hello), encode(progress)[1:-1]
        reply = self.connection.run("beat", self._cluster, *known, *about)
        if reply == b"expelled":
            raise ExpelledError
        return Standing(*orjson.loads(reply)) if reply else None

    def sync(self, lease: Lease, outcomes: Iterable[bytes], grants: Sequence[Grant]) -> int:
        started = encode([grant.start for grant in grants])[1:-1]
        running = encode([(grant.start.machine, grant.grade, grant.expected) for grant in grants])
        told = b",".join(outcomes), started, running
        seq: int | None = self.connection.run(
            "sync", self._cluster, lease.epoch, lease.worker, *told
        )
        if seq is None:
            raise StaleError
        return seq

    def claim(
        self, lease: Lease, seq: int, machine: int, ticket: int, outcome: bytes, wants_work: bool
    ) -> Claim:
        """Report `outcome`, if any, and take the next task. Safe to repeat with the same ticket."""
        known = lease.epoch, seq, self.connection.server()
        asked = lease.worker, machine, ticket, outcome, int(wants_work)
        reply = self.connection.run("claim", self._cluster, *known, *asked)
        if reply is None:
            raise StaleError
        seq, recorded, now, run, detail = reply
        if not run:
            return Claim(int(seq), int(recorded), None, float(detail) if detail else None)
        grade, _, body = run.partition(b" ")
        assignment = Assignment(*orjson.loads(body))
        start = Start(assignment.subjob, assignment.task, assignment.attempt, machine, float(now))
        grant = Grant(assignment, start, int(grade), detail.decode())
        return Claim(int(seq), int(recorded), grant, None)

    def leave(self, worker: str, epoch: int, queue: str) -> None:
        self.connection.run("leave", self._cluster, epoch, worker, CELERY_PREFIX + queue)
