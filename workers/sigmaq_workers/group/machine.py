"""One machine: it reports, claims and runs, for as long as the plan has work for it."""

import logging
import threading
import time

from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.executor import Executor
from sigmaq_workers.group.session import Session
from sigmaq_workers.protocol.messages import Ending, LinkError, Outcome, StaleError, encode
from sigmaq_workers.protocol.worker_link import Claim, Grant, Lease, WorkerLink

log = logging.getLogger(__name__)

_RECONNECT_SECONDS = 0.1
_OVERDUE_MARGIN_SECONDS = 0.001


class Machine:
    """`running`, `unreported` and `in_turn` are guarded by the session's lock."""

    def __init__(self, slot: int, session: Session, link: WorkerLink, executor: Executor) -> None:
        self._slot, self._session, self.link, self.executor = slot, session, link, executor
        self.running: tuple[Grant, Attempt] | None = None
        self.unreported = b""
        self.in_turn = False
        self._ticket = 0
        self._capped = False  # whether its last task counted against a cap
        self._called = threading.Event()

    def call(self) -> bool:
        """Note that there may be work. True means that the caller must start `take_turn`."""
        with self._session.lock:
            self._called.set()
            idle, self.in_turn = not self.in_turn, True
        return idle

    def take_turn(self) -> None:
        try:
            while self._step():
                pass
        except Exception:
            log.exception("a machine's turn broke off")
            with self._session.lock:
                self.in_turn = False

    def _step(self) -> bool:
        self._called.clear()
        claim, freed_a_cap, self._capped = self._claim(), self._capped, False
        if self.running:
            self._capped = self.running[0].grade > 0
            self._run(*self.running)
            return True
        if freed_a_cap:  # the heartbeat calls the machines that the cap was holding back
            self._session.check_in.set()
        if claim and claim.retry_in is not None:
            self._called.wait(
                min(claim.retry_in + _OVERDUE_MARGIN_SECONDS, self._session.lease_seconds)
            )
            return True
        with self._session.lock:
            self.in_turn = self._called.is_set()
            return self.in_turn

    def _claim(self) -> Claim | None:
        session = self._session
        with session.lock:
            lease, outcome = session.lease, self.unreported
        claim = lease and self._ask(lease, outcome)
        with session.lock:
            # A sync since the question has told the coordinator that this machine is idle.
            if not claim or session.lease is not lease:
                return None
            self.unreported = b""
            session.sent(outcome, claim.seq, claim.recorded)
            if claim.grant:
                self.running = claim.grant, Attempt(claim.grant.assignment)
        return claim

    def _ask(self, lease: Lease, outcome: bytes) -> Claim | None:
        session, number = self._session, lease.machines[self._slot]
        self._ticket += 1
        while True:
            # Read before the lease is checked, or it could be a later epoch's.
            seq = session.seq
            if session.lease is not lease or session.abandoned.is_set():
                return None
            try:
                self.link.connection.set_timeout(session.timeout)
                return self.link.claim(lease, seq, number, self._ticket, outcome, session.accepting)
            except LinkError:
                session.abandoned.wait(_RECONNECT_SECONDS)
            except StaleError:
                session.check_in.set()
                return None

    def _run(self, grant: Grant, attempt: Attempt) -> None:
        try:
            ending = self.executor.run(attempt, grant.start.machine)
        except Exception as error:
            log.exception("could not run a task", extra=_about(grant))
            ending = Ending("failed", error=f"the worker could not run the task: {error!r}")
        # Redis's clock plus a monotonic interval: this host's wall clock is never read.
        ended_at = round(grant.start.at + (time.monotonic() - attempt.began), 6)
        outcome = encode(Outcome(grant.start, ended_at, ending))
        if ending.state != "succeeded":
            log.info("attempt %s: %s", ending.state, ending.error, extra=_about(grant))
        elif log.isEnabledFor(logging.DEBUG):
            log.debug("attempt succeeded", extra=_about(grant))
        with self._session.lock:
            self.running, self.unreported = None, outcome


def _about(grant: Grant) -> dict[str, int]:
    start = grant.start
    return {"job": grant.assignment.job, "task": start.task, "attempt": start.attempt}
