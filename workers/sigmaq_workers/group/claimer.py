"""Reports what a worker's machines have done, and claims their next tasks, one claim at a time."""

import itertools
import math
import time
from collections.abc import Callable

from sigmaq_workers.group.caution import PAUSE_SECONDS
from sigmaq_workers.group.floor import Floor, Turn
from sigmaq_workers.group.machine import Machine, Run, Vacancy
from sigmaq_workers.group.session import Session, piece_of
from sigmaq_workers.protocol.claims import Answer, Claim
from sigmaq_workers.protocol.link import Link
from sigmaq_workers.protocol.messages import LinkError, StaleError
from sigmaq_workers.protocol.worker_link import Lease

_REPORT_SECONDS = 0.003  # how long outcomes gather while machines have tasks in stock
_RECONNECT_SECONDS = 0.1
_OVERDUE_MARGIN_SECONDS = 0.001
# A promise lifts when another worker starts a task. So a worker that is held asks again, after
# this share of the time that it has been held.
_HELD_SHARE, _LEAST_HELD_SECONDS = 0.1, 0.02


class Claimer:
    def __init__(
        self, session: Session, link: Link, floor: Floor, spawn: Callable[[Turn], None]
    ) -> None:
        self._session = session
        self._link = link
        self._floor = floor
        self._spawn = spawn
        self._tickets = itertools.count(1)
        self._ask_at = math.inf  # for idle machines, if nothing calls them sooner
        self._ask_again = False
        self._held_since = math.inf
        self.is_asking = False

    def serve(self) -> None:
        session, floor = self._session, self._floor
        look_at = 0.0
        while not session.abandoned.is_set():
            floor.called.wait(min(max(look_at - time.monotonic(), 0.0), session.lease_seconds))
            if called := floor.called.is_set():
                floor.called.clear()
            began = time.monotonic()
            with session.lock:
                lease = session.lease
                claim = lease and self._compose(lease, began, called or began >= self._ask_at)
                self.is_asking = claim is not None
            if lease and claim:
                self._exchange(lease, claim)
            with session.lock:
                self.is_asking = False
                look_at = self._next_look(began) if lease else math.inf

    def _next_look(self, last: float) -> float:
        floor = self._floor
        untold = any(each.running and each.shown is not each.running for each in floor.machines)
        if floor.stock or floor.stock.returned or floor.ended or untold:
            return last + _REPORT_SECONDS
        return self._ask_at

    def _compose(self, lease: Lease, now: float, called: bool) -> Claim | None:
        floor, stock = self._floor, self._floor.stock
        floor.enter(lease)
        floor.review_stock()
        ended = piece_of(floor.ended, lambda outcome: len(outcome.text))
        if len(ended) < len(floor.ended):  # a machine's next task must follow its last outcome
            floor.called.set()
            return Claim(next(self._tickets), ended, returned=stock.hand_in(), in_stock=len(stock))
        willing = floor.is_willing
        states = [(machine, _state(machine, willing, now)) for machine in floor.machines]
        changed = [
            (lease.machines[each.slot], state) for each, state in states if each.shown is not state
        ]
        idle = [lease.machines[each.slot] for each, state in states if state is Vacancy.IDLE]
        if idle and stock:  # they take from the stock once the answer is in, or else ask again
            idle = []
            self._ask_again = True
        has_news = ended or changed or stock.returned
        if has_news or called:
            away = any(state is Vacancy.AWAY for _, state in states)
            self._ask_at = now + PAUSE_SECONDS if away else math.inf
        if not (has_news or (called and idle)):
            return None
        for machine, state in states:
            machine.shown = state
        runs = [run for n, run in changed if isinstance(run, Run) and run.start.machine == n]
        quick = [each for each, state in states if _is_quick(each, state, now - stock.horizon)]
        return Claim(
            ticket=next(self._tickets),
            ended=ended,
            started=[run.start for run in runs],
            holds=[run.hold for run in runs],
            returned=stock.hand_in(),
            changed=[number for number, _ in changed],
            away=[number for number, state in changed if state is Vacancy.AWAY],
            idle=idle,
            ahead=stock.wish(len(quick) if willing else 0, floor.machines[-1].speed),
            in_stock=len(stock),
        )

    def _exchange(self, lease: Lease, claim: Claim) -> None:
        session, floor = self._session, self._floor
        if not (answered := self._ask(lease, claim)):
            return
        answer, seconds = answered
        received = time.monotonic()
        with session.lock:
            # A sync since the question has told the coordinator that it never got here.
            if session.lease is not lease:
                return
            floor.forget(claim.ended)
            session.sent(claim.ended, answer.seq, answer.recorded)
            floor.stock.note_round_trip(seconds)
            turns = floor.take_up(answer, received)
        for turn in turns:
            self._spawn(turn)
        if self._ask_again:
            self._ask_again = False
            floor.called.set()
        self._ask_at = min(self._ask_at, received + self._patience(answer, received))

    def _ask(self, lease: Lease, claim: Claim) -> tuple[Answer, float] | None:
        """The answer and how long it took, or None once the lease is over."""
        session = self._session
        while True:
            # Read before the lease is checked, or it could be a later epoch's.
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
        self._held_since = min(self._held_since, now) if answer.held else math.inf
        waits = [] if answer.retry_in is None else [answer.retry_in + _OVERDUE_MARGIN_SECONDS]
        if answer.held:
            waits.append(max(_HELD_SHARE * (now - self._held_since), _LEAST_HELD_SECONDS))
        return min(waits, default=math.inf)


def _state(machine: Machine, willing: bool, now: float) -> Run | Vacancy:
    wants_work = willing and now >= machine.paused_until
    return machine.running or (Vacancy.IDLE if wants_work else Vacancy.AWAY)


def _is_quick(machine: Machine, state: Run | Vacancy, since: float) -> bool:
    """Whether it is getting through short tasks."""
    on_time = state.attempt.began >= since if isinstance(state, Run) else state is Vacancy.IDLE
    return machine.is_quick and on_time
