"""A worker's life in its group: heartbeats, joining each epoch, and leaving."""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from uuid import uuid4

from sigmaq_workers.executors.attempt import CANCELLED, HANDED_BACK
from sigmaq_workers.executors.executor import Executor
from sigmaq_workers.executors.host import Host, task_environment
from sigmaq_workers.group.caution import Caution
from sigmaq_workers.group.courier import Courier
from sigmaq_workers.group.machine import Machine, Run
from sigmaq_workers.group.session import Session
from sigmaq_workers.protocol.messages import PROTOCOL, Hello, LinkError
from sigmaq_workers.protocol.needs import Permissions
from sigmaq_workers.protocol.parcel_link import ParcelLink
from sigmaq_workers.protocol.worker_link import ExpelledError, Lease, WorkerLink

log = logging.getLogger(__name__)

_BEATS_PER_LEASE = 5
_SLOWEST_BEAT_SECONDS = 2.0
_UNJOINED_BEAT_SECONDS = 0.25
_POLL_SECONDS = 0.02
_HAND_BACK_SECONDS = 3.0


@dataclass(frozen=True)
class WorkerSettings:
    redis: str
    cluster: str
    speeds: Sequence[float]
    name: str
    permissions: Permissions
    grace: float  # seconds that running tasks get to finish after a request to stop
    secrets: Collection[str] = ()
    heartbeat_file: Path | None = None
    memory: int | None = None  # MiB
    gpus: Sequence[str] | None = None  # the devices' names
    lifetime: float | None = None  # seconds from now
    idle_timeout: float | None = None


class Worker:
    def __init__(
        self, settings: WorkerSettings, spawn: Callable[[Callable[[], None]], None]
    ) -> None:
        self.queue = f"worker.{uuid4().hex}"
        self._settings = settings
        self._spawn = spawn
        self._session = Session()
        self._host = Host(
            settings.cluster, settings.permissions, task_environment(settings.secrets), self._fetch
        )
        self._link = self._new_link()
        caution = Caution()
        self._machines = [
            Machine(
                slot, self._session, caution, self._new_link(), Executor(self._host, slot, speed)
            )
            for slot, speed in enumerate(settings.speeds)
        ]
        self.courier = Courier(
            self._session,
            self._new_link(),
            self._machines,
            on_entry=lambda: self._call(self._machines),  # for wake-ups that came before it
        )
        self._hello = self._introduction()
        self._stop_at: float | None = None
        self._reachable = True

    def turn(self, numbers: Collection[int], check_in: bool) -> None:
        """The Celery task: one machine's turn runs here, and the others' in the same pool."""
        if check_in:
            self._session.check_in.set()
        if lease := self._session.lease:
            numbered = zip(lease.machines, self._machines, strict=True)
            idle = [machine for number, machine in numbered if number in numbers and machine.call()]
            for machine in idle[1:]:
                self._spawn(machine.take_turn)
            if idle:
                idle[0].take_turn()

    def request_stop(self) -> None:
        """Take no more tasks. A second request hands the running ones back at once."""
        self._session.accepting = False
        grace = self._settings.grace if self._stop_at is None else 0.0
        self._stop_at = time.monotonic() + grace
        self._session.check_in.set()

    def serve(self) -> None:
        """Keep the lease until asked to stop, then wind down and leave."""
        while self._stop_at is None:
            self._session.check_in.wait(self._beat())
        log.info("stopping: running tasks have %g s to finish", self._settings.grace)
        self._call(self._machines)
        self._beat_until_quiet(lambda: self._stop_at or 0.0)
        grace = max((run.attempt.grace for run in self._running()), default=0.0)
        give_up_at = time.monotonic() + grace + _HAND_BACK_SECONDS
        for run in self._running():
            run.attempt.stop(HANDED_BACK)
        self._beat_until_quiet(lambda: give_up_at)
        self._leave()

    def _beat_until_quiet(self, deadline: Callable[[], float]) -> None:
        next_beat = 0.0
        while time.monotonic() < deadline():
            busy = any(machine.running or machine.unreported for machine in self._machines)
            if not busy and self._session.lease == self._session.offered:
                return
            if time.monotonic() >= next_beat or self._session.check_in.is_set():
                next_beat = self._beat() + time.monotonic()
            time.sleep(_POLL_SECONDS)

    def _beat(self) -> float:
        """One heartbeat. Returns the seconds until the next."""
        session = self._session
        session.check_in.clear()
        try:
            joined = self._renew()
        except ExpelledError:
            self._start_afresh()
            return 0.0
        except LinkError as error:
            if self._reachable:
                log.warning("%s; running tasks go on, and the worker keeps trying", error)
            self._reachable = joined = False
        else:
            if not self._reachable:
                log.info("Redis is back")
            self._reachable = True
        if joined and self._settings.heartbeat_file:
            with suppress(OSError):  # the health check that reads it will say so
                self._settings.heartbeat_file.touch()
        slowest = _SLOWEST_BEAT_SECONDS if joined else _UNJOINED_BEAT_SECONDS
        return min(session.lease_seconds / _BEATS_PER_LEASE, slowest)

    def _renew(self) -> bool:
        session = self._session
        self._hello = self._hello._replace(beat=self._hello.beat + 1)
        self._link.timeout = session.timeout
        with session.lock:
            epoch, seq = session.lease.epoch if session.lease else 0, session.seq
        standing = self._link.beat(self._hello, epoch, seq)
        if standing is None:
            return False
        session.lease_seconds = standing.lease_seconds
        if not self._hello.admitted:
            machines = len(standing.machines)
            log.info("joined cluster %s with %d machines", self._hello.cluster, machines)
            self._hello = self._hello._replace(admitted=True)
        if standing.epoch == epoch:
            with session.lock:
                session.sent(None, standing.seq, standing.recorded)
        else:
            self.courier.offer(Lease(self._hello.id, standing.epoch, standing.machines))
        for grant, attempt in self._running():
            if grant.start.subjob in standing.doomed:
                attempt.stop(CANCELLED)
        # This covers a lost wake-up, and a Celery consumer that is still reconnecting.
        waiting = standing.queued > 0 and session.accepting
        self._call(machine for machine in self._machines if waiting or machine.unreported)
        return True

    def _start_afresh(self) -> None:
        log.warning("the lease ran out: killing this worker's tasks and joining again")
        with self._session.lock:
            self._session.offer(None)
        while running := self._running():
            for run in running:
                run.attempt.grace = 0.0  # its task may be running elsewhere by now
                run.attempt.stop(HANDED_BACK)
            time.sleep(_POLL_SECONDS)
        with self._session.lock:
            self._session.enter(seq=0, resent=[])
            for machine in self._machines:
                machine.unreported = None
        self._hello = self._introduction()

    def _leave(self) -> None:
        session = self._session
        session.abandoned.set()
        with suppress(LinkError):  # the lease running out has the same effect
            epoch = session.offered.epoch if session.offered else 0
            self._link.leave(self._hello.id, epoch, self.queue)
        for machine in self._machines:
            if not machine.running:
                machine.executor.close()
        self._host.close()

    def _running(self) -> list[Run]:
        return [running for machine in self._machines if (running := machine.running)]

    def _call(self, machines: Iterable[Machine]) -> None:
        for machine in machines:
            if machine.call():
                self._spawn(machine.take_turn)

    def _introduction(self) -> Hello:
        settings = self._settings
        return Hello(
            id=uuid4().hex,
            name=settings.name,
            cluster=settings.cluster,
            speeds=list(settings.speeds),
            allows=settings.permissions.flags(),
            queue=self.queue,
            admitted=False,
            beat=0,
            protocol=PROTOCOL,
            version=version("sigmaq"),
        )

    def _fetch(self, job: int, digest: str, check: Callable[[], None]) -> Iterator[bytes]:
        return ParcelLink(self._settings.redis).pieces(self._settings.cluster, job, digest, check)

    def _new_link(self) -> WorkerLink:
        return WorkerLink(self._settings.redis, self._settings.cluster, self._session.timeout)
