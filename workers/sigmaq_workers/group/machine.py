"""One machine: it reports, claims and runs, for as long as the plan has work for it."""

import logging
import threading
import time
from typing import NamedTuple

from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.executor import Executor
from sigmaq_workers.group.caution import PAUSE_SECONDS, Caution
from sigmaq_workers.group.session import Session
from sigmaq_workers.protocol.messages import EncodedOutcome, Ending, LinkError, Outcome, StaleError
from sigmaq_workers.protocol.worker_link import Claim, Grant, Lease, WorkerLink

log = logging.getLogger(__name__)

_RECONNECT_SECONDS = 0.1
_OVERDUE_MARGIN_SECONDS = 0.001


class Run(NamedTuple):
    grant: Grant
    attempt: Attempt


class Machine:
    """`running`, `unreported` and `in_turn` are guarded by the session's lock."""

    def __init__(
        self, slot: int, session: Session, caution: Caution, link: WorkerLink, executor: Executor
    ) -> None:
        self._slot = slot
        self._session = session
        self._caution = caution
        self._link = link
        self.executor = executor
        self.running: Run | None = None
        self.unreported: EncodedOutcome | None = None
        self.in_turn = False
        self._ticket = 0
        self._capped = False  # whether its last task counted against a cap
        self._wary = False  # whether its last task calls for a pause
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
        session = self._session
        self._called.clear()
        pausing = session.accepting and (self._wary or session.outbox_is_full)
        claim = self._claim(wants_work=session.accepting and not pausing)
        freed_a_cap = self._capped
        self._capped = self._wary = False
        if self.running:
            self._capped = self.running.grant.grade > 0
            self._run(*self.running)
            return True
        if freed_a_cap:  # the heartbeat calls the machines that the cap was holding back
            session.check_in.set()
        if claim and pausing:
            session.abandoned.wait(PAUSE_SECONDS)
            return True
        if claim and claim.retry_in is not None:
            self._called.wait(min(claim.retry_in + _OVERDUE_MARGIN_SECONDS, session.lease_seconds))
            return True
        with session.lock:
            self.in_turn = self._called.is_set()
            return self.in_turn

    def _claim(self, wants_work: bool) -> Claim | None:
        session = self._session
        with session.lock:
            lease, outcome = session.lease, self.unreported
        claim = lease and self._ask(lease, outcome, wants_work)
        with session.lock:
            # A sync since the question has told the coordinator that this machine is idle.
            if not claim or session.lease is not lease:
                return None
            self.unreported = None
            session.sent(outcome, claim.seq, claim.recorded)
            if claim.grant:
                self.running = Run(claim.grant, Attempt(claim.grant.assignment))
        return claim

    def _ask(self, lease: Lease, outcome: EncodedOutcome | None, wants_work: bool) -> Claim | None:
        session, number = self._session, lease.machines[self._slot]
        self._ticket += 1
        while True:
            # Read before the lease is checked, or it could be a later epoch's.
            seq = session.seq
            if session.lease is not lease or session.abandoned.is_set():
                return None
            self._link.timeout = session.timeout
            try:
                return self._link.claim(
                    lease, seq, number, self._ticket, outcome, wants_work and session.accepting
                )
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
            why = f"the worker could not run the task: {error!r}"
            ending = Ending("failed", error=why, cause="unfit")
        # Redis's clock plus a monotonic interval: this host's wall clock is never read.
        ended_at = round(grant.start.at + (time.monotonic() - attempt.began), 6)
        outcome = Outcome(grant.start, ended_at, ending).encoded()
        if ending.state != "succeeded":
            log.info("attempt %s: %s", ending.state, ending.error, extra=_about(grant))
        elif log.isEnabledFor(logging.DEBUG):
            log.debug("attempt succeeded", extra=_about(grant))
        with self._session.lock:
            self.running = None
            self.unreported = outcome
            self._wary = self._caution.calls_for_pause(ending)


def _about(grant: Grant) -> dict[str, int]:
    start = grant.start
    return {"job": grant.assignment.job, "task": start.task, "attempt": start.attempt}
