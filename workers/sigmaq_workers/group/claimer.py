"""Reports what a worker's machines have done, and claims their next tasks, one claim at a time."""

import itertools
import math
import threading
import time
from collections.abc import Callable
from functools import partial

from sigmaq_workers.group.failure_backoff import PAUSE_SECONDS
from sigmaq_workers.group.machine import Machine, Run, Vacancy
from sigmaq_workers.group.machine_pool import MachinePool
from sigmaq_workers.group.session import Session, piece_of
from sigmaq_workers.protocol.claims import Answer, Claim
from sigmaq_workers.protocol.link import Link
from sigmaq_workers.protocol.messages import EncodedOutcome, LinkError, StaleError
from sigmaq_workers.protocol.worker_link import Lease

# Outcomes are batched for this long while machines run prefetched tasks.
_REPORT_SECONDS = 0.005
_RECONNECT_SECONDS = 0.1
_OVERDUE_MARGIN_SECONDS = 0.001
# A promise to a wide task ends when another worker starts that task. So a worker that a promise
# keeps idle claims again, after this share of the time that it has been kept idle.
_HELD_SHARE, _LEAST_HELD_SECONDS = 0.1, 0.02

Turn = Callable[[], None]


class Claimer:
    """Makes a worker's claims.

    A machine that runs out of work claims on its own thread, unless a claim is in flight.
    """

    def __init__(
        self, session: Session, link: Link, machine_pool: MachinePool, spawn: Callable[[Turn], None]
    ) -> None:
        self._session = session
        self._link = link
        self._machine_pool = machine_pool
        self._spawn = spawn
        self._tickets = itertools.count(1)
        # Idle machines claim again at this time, unless a wake-up comes sooner.
        self._ask_at = math.inf
        self._held_since = math.inf
        self._look_at = 0.0
        self._claiming = threading.Lock()
        self.is_asking = False

    def serve(self) -> None:
        """Make the claims that no machine's thread makes: after a wake-up, or on a timer."""
        session, machine_pool = self._session, self._machine_pool
        while not session.abandoned.is_set():
            pause = min(max(self._look_at - time.monotonic(), 0.0), session.lease_seconds)
            machine_pool.called.wait(pause)
            with self._claiming:
                if called := machine_pool.called.is_set():
                    machine_pool.called.clear()
                starting, self._look_at = self._look(called)
            self._start(starting)

    def _start(self, machines: list[Machine]) -> None:
        for machine in machines:
            self._spawn(partial(self._turn, machine))

    def _turn(self, machine: Machine) -> None:
        """Run a machine's work, then claim more and run that too.

        Staying on one thread saves each task two hand-overs between threads.
        """
        machine_pool = self._machine_pool
        while True:
            machine_pool.work(machine)
            if not self._claiming.acquire(blocking=False):
                machine_pool.called.set()
                return
            try:
                starting, look_at = self._look(called=True)
                if look_at < self._look_at:
                    machine_pool.called.set()
            finally:
                self._claiming.release()
            if not starting:
                return
            machine = starting.pop(0)
            self._start(starting)

    def _look(self, called: bool) -> tuple[list[Machine], float]:
        """Claim if there is cause. Returns the machines that got work, and when to look again."""
        session, began = self._session, time.monotonic()
        with session.lock:
            lease = session.lease
            claim = lease and self._compose(lease, began, called or began >= self._ask_at)
            self.is_asking = claim is not None
        starting = self._exchange(lease, claim) if lease and claim else []
        with session.lock:
            self.is_asking = False
            return starting, self._next_look(began) if lease else math.inf

    def _next_look(self, last: float) -> float:
        machine_pool = self._machine_pool
        untold = any(
            each.running and each.shown is not each.running for each in machine_pool.machines
        )
        if (
            machine_pool.prefetch_buffer
            or machine_pool.prefetch_buffer.returned
            or machine_pool.ended
            or untold
        ):
            return last + _REPORT_SECONDS
        return self._ask_at

    def _compose(self, lease: Lease, now: float, called: bool) -> Claim | None:
        """Build the next claim, or return None if there is nothing to report or ask for."""
        machine_pool, prefetch_buffer = self._machine_pool, self._machine_pool.prefetch_buffer
        machine_pool.enter(lease)
        machine_pool.review_prefetched()
        ended = piece_of(machine_pool.ended, lambda outcome: len(outcome.text))
        if len(ended) < len(
            machine_pool.ended
        ):  # a machine's next task must follow its last outcome
            machine_pool.called.set()
            return Claim(
                next(self._tickets),
                ended,
                returned=prefetch_buffer.hand_in(),
                prefetched_count=len(prefetch_buffer),
            )
        willing = machine_pool.is_willing
        states = {machine: _state(machine, willing, now) for machine in machine_pool.machines}
        changed = {each: state for each, state in states.items() if each.shown is not state}
        # While tasks are prefetched, idle machines take those once the answer has arrived.
        idle = (
            []
            if prefetch_buffer
            else [each for each, state in states.items() if state is Vacancy.IDLE]
        )
        has_news = ended or changed or prefetch_buffer.returned
        if has_news or called:
            self._ask_at = now + PAUSE_SECONDS if Vacancy.AWAY in states.values() else math.inf
        if not (has_news or (called and idle)):
            return None
        since = now - prefetch_buffer.horizon
        quick = sum([_is_quick(*pair, since) for pair in states.items()]) if willing else 0
        return self._claim(lease, ended, changed, idle, quick)

    def _claim(
        self,
        lease: Lease,
        ended: list[EncodedOutcome],
        changed: dict[Machine, Run | Vacancy],
        idle: list[Machine],
        quick: int,
    ) -> Claim:
        prefetch_buffer, by_number = self._machine_pool.prefetch_buffer, {}
        for machine, state in changed.items():
            machine.shown = by_number[lease.machines[machine.slot]] = state
        runs = [
            run for n, run in by_number.items() if isinstance(run, Run) and run.start.machine == n
        ]
        return Claim(
            ticket=next(self._tickets),
            ended=ended,
            started=[run.start for run in runs],
            holds=[run.hold for run in runs],
            returned=prefetch_buffer.hand_in(),
            changed=list(by_number),
            away=[number for number, state in by_number.items() if state is Vacancy.AWAY],
            idle=[lease.machines[machine.slot] for machine in idle],
            ahead=prefetch_buffer.wish(quick, self._machine_pool.machines[-1].speed),
            prefetched_count=len(prefetch_buffer),
        )

    def _exchange(self, lease: Lease, claim: Claim) -> list[Machine]:
        session, machine_pool = self._session, self._machine_pool
        if not (answered := self._ask(lease, claim)):
            return []
        answer, seconds = answered
        received = time.monotonic()
        with session.lock:
            # The lease changed during the claim. The sync for the new lease tells the coordinator
            # that these tasks never arrived, so they must not start.
            if session.lease is not lease:
                return []
            machine_pool.forget(claim.ended)
            session.sent(claim.ended, answer.seq, answer.recorded)
            machine_pool.prefetch_buffer.note_round_trip(seconds)
            starting = machine_pool.take_up(answer, received)
            if not claim.idle and any(map(_is_left_idle, machine_pool.machines)):
                # There were too few prefetched tasks for the idle machines, so claim again.
                machine_pool.called.set()
        self._ask_at = min(self._ask_at, received + self._patience(answer, received))
        return starting

    def _ask(self, lease: Lease, claim: Claim) -> tuple[Answer, float] | None:
        """Send the claim until it is answered.

        Returns the answer and its round trip in seconds, or None once the lease is over.
        """
        session = self._session
        while True:
            # `seq` is read before the lease is checked, or it could belong to a later epoch.
            seq = session.seq
            if session.lease is not lease or session.abandoned.is_set():
                return None
            self._link.timeout = session.timeout
            began = time.monotonic()
            try:
                return self._link.claim(lease, seq, claim), time.monotonic() - began
            except LinkError:
                session.abandoned.wait(_RECONNECT_SECONDS)
            except StaleError:
                session.check_in.set()
                session.wait_for_another(lease)

    def _patience(self, answer: Answer, now: float) -> float:
        """Return the seconds until idle machines should claim again without a wake-up."""
        self._held_since = min(self._held_since, now) if answer.held else math.inf
        waits = [] if answer.retry_in is None else [answer.retry_in + _OVERDUE_MARGIN_SECONDS]
        if answer.held:
            waits.append(max(_HELD_SHARE * (now - self._held_since), _LEAST_HELD_SECONDS))
        return min(waits, default=math.inf)


def _state(machine: Machine, willing: bool, now: float) -> Run | Vacancy:
    wants_work = willing and now >= machine.paused_until
    return machine.running or (Vacancy.IDLE if wants_work else Vacancy.AWAY)


def _is_left_idle(machine: Machine) -> bool:
    return machine.shown is Vacancy.IDLE and not machine.running


def _is_quick(machine: Machine, state: Run | Vacancy, since: float) -> bool:
    """Whether the machine is working through short tasks, and so is worth prefetching for."""
    on_time = state.attempt.began >= since if isinstance(state, Run) else state is Vacancy.IDLE
    return machine.is_quick and on_time
