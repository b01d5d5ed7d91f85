"""A worker's machines at work: what they run, what they have ended, and what they take next."""

import threading
import time
from collections.abc import Collection, Sequence

from sigmaq_workers.executors.attempt import CANCELLED, Attempt
from sigmaq_workers.group.failure_backoff import PAUSE_SECONDS, FailureBackoff
from sigmaq_workers.group.machine import Machine, Run
from sigmaq_workers.group.prefetch_buffer import PrefetchBuffer
from sigmaq_workers.group.session import PIECE_BYTES, Session
from sigmaq_workers.protocol.claims import Answer, Grant
from sigmaq_workers.protocol.messages import EncodedOutcome, Ending, Outcome, Start
from sigmaq_workers.protocol.worker_link import Lease

_CLOCK_SLACK_SECONDS = 1.0


class MachinePool:
    """Starts granted and prefetched tasks on a worker's machines, and keeps their outcomes.

    The session's lock guards all state. `work` takes the lock itself; other methods rely on their
    callers. Times are Redis's clock at the latest answer plus a monotonic interval: this host's
    wall clock is never read.
    """

    def __init__(
        self, session: Session, machines: Sequence[Machine], gpus: Sequence[str] | None
    ) -> None:
        self.machines = sorted(machines, key=lambda machine: (-machine.speed, machine.slot))
        self.prefetch_buffer = PrefetchBuffer()
        # Outcomes that Redis may not have yet, oldest first.
        self.ended: list[EncodedOutcome] = []
        # This is set to wake the claimer, when there may be work to claim or to report.
        self.called = threading.Event()
        self.active_at = time.monotonic()
        self._session = session
        self._gpus = gpus
        self._no_devices = None if gpus is None else ()
        self._failure_backoff = FailureBackoff()
        self._ended_bytes = 0
        self._cancelled: Collection[int] = ()
        self._lease: Lease | None = None  # of the latest answer
        self._by_number: dict[int, Machine] = {}
        self._clock_offset = 0.0

    @property
    def is_willing(self) -> bool:
        return self._session.accepting and not self._session.outbox_is_full

    def running(self) -> list[Run]:
        runs = (run for machine in self.machines if (run := machine.running))
        return list({run.start: run for run in runs}.values())

    def enter(self, lease: Lease) -> None:
        """Switch to `lease` if it is new, and forget what Redis knew under the last one."""
        if lease is not self._lease:
            self._lease = lease
            self._by_number = {lease.machines[each.slot]: each for each in self.machines}
            self.prefetch_buffer.forget()
            for machine in self.machines:
                machine.shown = None

    def forget(self, reported: Collection[EncodedOutcome]) -> None:
        starts = {outcome.start for outcome in reported}
        self.ended = [outcome for outcome in self.ended if outcome.start not in starts]
        self._ended_bytes = sum([len(outcome.text) for outcome in self.ended])

    def cancel(self, subjobs: Collection[int]) -> None:
        """Stop the attempts of these subjobs, whose jobs have stopped, and start no more."""
        self._cancelled = subjobs
        if subjobs:
            self.review_prefetched()
            for run in self.running():
                if run.start.subjob in subjobs:
                    run.attempt.stop(CANCELLED)

    def review_prefetched(self) -> None:
        if self.is_willing:
            self.prefetch_buffer.review(time.monotonic(), self._cancelled)
        else:
            self.prefetch_buffer.give_back()

    def take_up(self, answer: Answer, received: float) -> list[Machine]:
        """Assign an answer's tasks. Returns the machines for which the caller must run `work`."""
        self._clock_offset = answer.now - received
        self.prefetch_buffer.add(answer.prefetched, answer.mark, received)
        self.review_prefetched()
        starting = [self._take_grant(grant, answer.now) for grant in answer.grants]
        for machine in self.machines if self.prefetch_buffer else ():
            if (
                not machine.running
                and received >= machine.paused_until
                and self._take_prefetched(machine)
            ):
                starting.append(machine)
        return starting

    def work(self, machine: Machine) -> None:
        """Run the machine's attempt, and then prefetched tasks for as long as there are any."""
        run = machine.running
        while run:
            ending = machine.execute(run)
            seconds = time.monotonic() - run.attempt.began
            ended_at = round(run.start.at + seconds - run.attempt.held_seconds, 6)
            outcome = Outcome(run.start, ended_at, ending).encoded()
            with self._session.lock:
                self.ended.append(outcome)
                self._ended_bytes += len(outcome.text)
                self._vacate(machine, run, ended_at)
                is_short = self.prefetch_buffer.note_task(run.attempt.assignment, seconds)
                goes_on = self._goes_on(machine, ending)
                machine.is_quick = is_short and goes_on
                run = self._take_prefetched(machine) if goes_on else None
        self.active_at = time.monotonic()

    def _take_grant(self, grant: Grant, now: float) -> Machine:
        held = [self._by_number[number] for number in grant.machines]
        first, assignment = held[0], grant.assignment
        attempt = Attempt(assignment, self._devices(first, assignment.action.get("gpus", 0)))
        attempt.speed = held[-1].speed
        start = Start(*assignment.key, grant.machines[0], now, tuple(grant.machines[1:]))
        run = Run(start, grant.grade, grant.seconds, attempt)
        for machine in held:
            machine.running = machine.shown = run
        if start.subjob in self._cancelled:
            attempt.stop(CANCELLED)
        return first

    def _take_prefetched(self, machine: Machine) -> Run | None:
        lease = self._session.lease
        if lease is None or lease is not self._lease or self._ended_bytes >= PIECE_BYTES:
            return None
        if not (
            self._session.accepting
            and (prefetched_task := self.prefetch_buffer.take(time.monotonic()))
        ):
            return None
        attempt = Attempt(prefetched_task.assignment, self._no_devices)
        at = round(attempt.began + self._clock_offset, 6)
        # Attempts on one machine must not overlap, so a start is moved past the last end. An end
        # far in the future is ignored: it was measured before the clock was set back.
        if machine.ended_at < at + _CLOCK_SLACK_SECONDS:
            at = max(at, machine.ended_at)
        start = Start(*prefetched_task.assignment.key, lease.machines[machine.slot], at)
        machine.running = Run(start, 0, prefetched_task.seconds, attempt)
        return machine.running

    def _devices(self, machine: Machine, count: int) -> tuple[str, ...] | None:
        if not (count and self._gpus):
            return self._no_devices
        taken = {device for run in self.running() for device in run.attempt.devices or ()}
        free = [device for device in self._gpus if device not in taken]
        # The machine's last GPUs are preferred, as warm children already have them open.
        free.sort(key=lambda device: device not in machine.devices)
        machine.devices = tuple(sorted(free[:count], key=self._gpus.index))
        return machine.devices

    def _vacate(self, machine: Machine, run: Run, ended_at: float) -> None:
        for held in self.machines if run.start.others else (machine,):
            if held.running is run:
                held.running = None
                held.ended_at = ended_at

    def _goes_on(self, machine: Machine, ending: Ending) -> bool:
        """Whether the machine may go straight on to a prefetched task.

        After a sign that the worker is at fault, the prefetched tasks are given back, so that the
        coordinator hears of the failure before more tasks fail.
        """
        if self._failure_backoff.calls_for_pause(ending):
            machine.paused_until = time.monotonic() + PAUSE_SECONDS
        elif ending.cause not in ("unfit", "refused"):
            return True
        self.prefetch_buffer.give_back()
        return False
