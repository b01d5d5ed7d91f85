"""A worker's life in its group: heartbeats, joining each epoch, and leaving."""

import logging
import math
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from uuid import uuid4

from sigmaq.text.seconds import spell_seconds
from sigmaq_workers.executors.attempt import HANDED_BACK
from sigmaq_workers.executors.executor import Executor
from sigmaq_workers.executors.host import Host, task_environment
from sigmaq_workers.group.claimer import Claimer, Turn
from sigmaq_workers.group.machine import Machine
from sigmaq_workers.group.machine_pool import MachinePool
from sigmaq_workers.group.report_sender import ReportSender
from sigmaq_workers.group.routes import GatewayAddress, Route
from sigmaq_workers.group.session import Session
from sigmaq_workers.protocol.link import Link
from sigmaq_workers.protocol.messages import PROTOCOL, Hello, LinkError
from sigmaq_workers.protocol.needs import Permissions
from sigmaq_workers.protocol.worker_link import ExpelledError, Lease

log = logging.getLogger(__name__)

_BEATS_PER_LEASE = 5
_SLOWEST_BEAT_SECONDS = 2.0
_UNJOINED_BEAT_SECONDS = 0.25
_POLL_SECONDS = 0.02
_HAND_BACK_SECONDS = 3.0
# Even with no grace, the worker waits this long to learn whether its tasks were signalled too.
_LEAST_GRACE_SECONDS = 0.1


@dataclass(frozen=True)
class WorkerSettings:
    address: str | GatewayAddress  # Redis's URL, or the way through a gateway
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
    """Owns a worker's machines and links, keeps its lease, and decides when it stops."""

    def __init__(
        self, settings: WorkerSettings, route: Route, spawn: Callable[[Turn], None]
    ) -> None:
        self.queue = f"worker.{uuid4().hex}"
        self._settings = settings
        self._route = route
        self._session = Session()
        self._host = Host(
            settings.cluster,
            settings.permissions,
            task_environment(settings.secrets),
            route.fetch,
            memory=settings.memory,
        )
        self._link = self._new_link()
        machines = [
            Machine(slot, speed, Executor(self._host, slot, speed))
            for slot, speed in enumerate(settings.speeds)
        ]
        self._machine_pool = MachinePool(self._session, machines, settings.gpus)
        self.report_sender = ReportSender(self._session, self._new_link(), self._machine_pool)
        self.claimer = Claimer(self._session, self._new_link(), self._machine_pool, spawn)
        self._ends_at = time.monotonic() + _or_never(settings.lifetime)
        self._hello = self._introduction()
        self._stop_at = self._ends_at
        self._asked_to_stop = False
        # The link's errors since it last worked, so that each is logged once.
        self._troubles: set[str] = set()

    def turn(self, numbers: Collection[int], check_in: bool) -> None:
        """Handle a wake-up: claim if it names any machines, and send a heartbeat if it asks."""
        if check_in:
            self._session.check_in.set()
        if numbers:
            self._machine_pool.called.set()

    def request_stop(self) -> None:
        """Take no more tasks. A second request hands the running ones back at once."""
        self._session.accepting = False
        self._host.stop_review.note_worker_signalled()
        grace = 0.0 if self._asked_to_stop else self._settings.grace
        self._stop_at = min(self._stop_at, time.monotonic() + max(grace, _LEAST_GRACE_SECONDS))
        self._asked_to_stop = True
        self._session.check_in.set()

    def serve(self) -> None:
        """Keep the lease until there is a reason to stop, then wind down and leave."""
        while not (reason := self._reason_to_stop()):
            self._session.check_in.wait(min(self._beat(), self._seconds_left()))
        log.info("stopping: %s", reason)
        self._session.accepting = False
        self._machine_pool.called.set()
        self._beat_until_quiet(self._hand_back_at)
        grace = max((run.attempt.grace for run in self._machine_pool.running()), default=0.0)
        give_up_at = time.monotonic() + grace + _HAND_BACK_SECONDS
        self._beat_until_quiet(lambda: give_up_at, handing_back=True)
        self._leave()

    def abandon(self) -> None:
        """Kill the tasks and close. The worker was refused, so no outcome would be recorded."""
        self._session.abandoned.set()
        self._kill_tasks()
        self._close()

    def _reason_to_stop(self) -> str | None:
        if self._asked_to_stop:
            return f"running tasks have {self._settings.grace:g} s to finish"
        if time.monotonic() >= self._ends_at:
            return "its lifetime is over"
        if self._seconds_left() <= 0:
            return f"it has been idle for {spell_seconds(self._settings.idle_timeout or 0.0)}"
        return None

    def _hand_back_at(self) -> float:
        """Return when the worker's grace and that of each signalled task will all be over."""
        review = self._host.stop_review
        graces = [review.grace_ends_at(run.attempt) for run in self._machine_pool.running()]
        return max([self._stop_at, *graces])

    def _seconds_left(self) -> float:
        """Return the seconds until the lifetime or the idle timeout is over.

        A worker does not count as idle until SQL has all its outcomes.
        """
        idle_ends_at = self._machine_pool.active_at + _or_never(self._settings.idle_timeout)
        with self._session.lock:
            if (
                self._machine_pool.running()
                or self._machine_pool.ended
                or self._session.has_unrecorded
            ):
                idle_ends_at = math.inf
        return min(self._ends_at, idle_ends_at) - time.monotonic()

    def _beat_until_quiet(self, deadline: Callable[[], float], handing_back: bool = False) -> None:
        next_beat = 0.0
        while time.monotonic() < deadline() and not self._is_quiet():
            for run in self._machine_pool.running() if handing_back else ():
                run.attempt.stop(HANDED_BACK)
            if time.monotonic() >= next_beat or self._session.check_in.is_set():
                next_beat = self._beat() + time.monotonic()
            time.sleep(_POLL_SECONDS)

    def _is_quiet(self) -> bool:
        """Whether nothing is running or left to report, so that the worker can leave."""
        session, machine_pool = self._session, self._machine_pool
        with session.lock:
            busy = (
                machine_pool.running()
                or machine_pool.ended
                or machine_pool.prefetch_buffer
                or machine_pool.prefetch_buffer.returned
            )
            # A claim that is not answered may have been granted a task.
            asking = self.claimer.is_asking and not self._troubles
            return not (busy or asking) and session.lease == session.offered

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
            if str(error) not in self._troubles:
                log.warning("%s; running tasks go on, and the worker keeps trying", error)
            self._troubles.add(str(error))
            joined = False
        else:
            if self._troubles:
                log.info("%s is back", self._route.name)
            self._troubles.clear()
        if joined and self._settings.heartbeat_file:
            # A health check that reads the file will report that it is stale.
            with suppress(OSError):
                self._settings.heartbeat_file.touch()
        slowest = _SLOWEST_BEAT_SECONDS if joined else _UNJOINED_BEAT_SECONDS
        return min(session.lease_seconds / _BEATS_PER_LEASE, slowest)

    def _renew(self) -> bool:
        """Send a heartbeat and act on the answer. Returns whether the worker has a lease."""
        session = self._session
        self._hello = self._hello._replace(beat=self._hello.beat + 1, lifetime=self._lifetime())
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
        with session.lock:
            if standing.epoch == epoch:
                session.sent((), standing.seq, standing.recorded)
            self._machine_pool.cancel(set(standing.cancelled))
        if standing.epoch != epoch:
            self.report_sender.offer(Lease(self._hello.id, standing.epoch, standing.machines))
        # This covers a lost wake-up, and a Celery consumer that is still reconnecting.
        if standing.queued > 0:
            self._machine_pool.called.set()
        return True

    def _start_afresh(self) -> None:
        log.warning("the lease ran out: killing this worker's tasks and joining again")
        self._kill_tasks()
        with self._session.lock:
            self._session.enter(seq=0, resent=[])
            self._machine_pool.forget(self._machine_pool.ended)
            self._machine_pool.prefetch_buffer.forget()
        self._hello = self._introduction()

    def _kill_tasks(self) -> None:
        with self._session.lock:
            self._session.offer(None)
        while running := self._machine_pool.running():
            for run in running:
                run.attempt.grace = 0.0  # its task may be running elsewhere by now
                run.attempt.stop(HANDED_BACK)
            time.sleep(_POLL_SECONDS)

    def _leave(self) -> None:
        session = self._session
        session.abandoned.set()
        # If this fails, the lease runs out, which has the same effect.
        with suppress(LinkError):
            epoch = session.offered.epoch if session.offered else 0
            self._link.leave(self._hello.id, epoch, self.queue)
        self._close()

    def _close(self) -> None:
        for machine in self._machine_pool.machines:
            if not machine.running:
                machine.executor.close()
        self._host.close()

    def _lifetime(self) -> float | None:
        return None if self._ends_at == math.inf else self._ends_at - time.monotonic()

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
            memory=settings.memory,
            gpus=len(settings.gpus or ()),
        )

    def _new_link(self) -> Link:
        return self._route.new_link(self._session.timeout)


def _or_never(seconds: float | None) -> float:
    return math.inf if seconds is None else seconds
