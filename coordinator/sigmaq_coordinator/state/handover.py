"""Tracks the tasks that a worker holds as it prefetches, enters an epoch or leaves."""

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from sigmaq_coordinator.state import retries
from sigmaq_coordinator.state.work import Stage, Subjob, Task
from sigmaq_db.topology import WorkerRecord
from sigmaq_workers.protocol.messages import Ending, Key, Start

if TYPE_CHECKING:
    from sigmaq_coordinator.state.ledger import Ledger

_NEVER_ARRIVED = Ending("lost", error="the task never reached its worker")


class Handover:
    def __init__(self, ledger: "Ledger") -> None:
        self._ledger = ledger
        # This index finds a worker's tasks without a walk of the whole backlog.
        self._handed_out: dict[int, Subjob] = {}

    def note(self, subjob: Subjob) -> None:
        """Remember that a worker holds one of the subjob's tasks."""
        self._handed_out[subjob.record.id] = subjob

    def forget(self, subjob: Subjob) -> None:
        self._handed_out.pop(subjob.record.id, None)

    def expect(self, worker: WorkerRecord, attempts: Iterable[Key]) -> None:
        """Keep these tasks from other workers until this one says whether it started them."""
        ledger = self._ledger
        for subjob, number, _ in attempts:
            task = ledger.task(worker, subjob, number)
            if task and task.stage < Stage.OWED:
                ledger.note_taken(task)
                task.move(Stage.OWED)
                task.subjob.owed[task.position] = worker.id
                self.note(task.subjob)

    def take_back(self, worker: WorkerRecord, attempts: Iterable[Key]) -> None:
        """The worker has not started these, and Redis has queued them again."""
        for subjob, number, _ in attempts:
            task = self._ledger.task(worker, subjob, number)
            if task and task.subjob.owed.get(task.position) == worker.id:
                task.move(Stage.LOADED)
                for cluster in self._ledger.clusters.at(task.subjob.record.sites):
                    cluster.gained = cluster.outdated = True

    def confirm(self, worker: WorkerRecord, running: Collection[Start], now: float) -> None:
        """Close the attempts that the worker does not name, and requeue the tasks it owes."""
        named = {start.key for start in running}
        for task in self._run_by(worker):
            if task.attempt.key not in named:
                self._ledger.attempts.close(task, now, _NEVER_ARRIVED, charged=False)
        for task in self._owed_by(worker):
            task.wait_again()
            self._ledger.clusters.outdate(task.subjob.record.sites)

    def lose(self, worker: WorkerRecord, now: float) -> None:
        """The worker is gone, and so are the attempts that it held."""
        attempts, gone = self._ledger.attempts, f"worker {worker.name} stopped answering"
        held = sorted(self._run_by(worker), key=lambda task: task.attempt.started_at)
        spared = [task for task in held if retries.is_suspect(task.tries)][:-1]
        for task in held:
            self._ledger.eligibility.could_start(worker.id, *task)
            attempts.close(task, now, Ending("lost", error=gone), charged=task not in spared)
        # These may have run, so their next attempts must have new numbers.
        unheard = Ending("lost", error=f"{gone} before it said whether it had started the task")
        for task in self._owed_by(worker):
            record = task.subjob.record
            first, *others = list(worker.machines)[: record.shape.cpus]
            key = record.id, record.numbers[task.position], task.next_attempt
            attempts.open(worker, task, Start(*key, first, now, tuple(others)))
            attempts.close(task, now, unheard, charged=False)

    def _held(self) -> Iterable[Subjob]:
        noted = self._handed_out.items()
        self._handed_out = {id: subjob for id, subjob in noted if subjob.may_be_running}
        return self._handed_out.values()

    def _run_by(self, worker: WorkerRecord) -> list[Task]:
        return [
            Task(subjob, position)
            for subjob in self._held()
            for position, attempt in subjob.running.items()
            if attempt.worker_id == worker.id
        ]

    def _owed_by(self, worker: WorkerRecord) -> list[Task]:
        return [
            Task(subjob, position)
            for subjob in self._held()
            for position, holder in subjob.owed.items()
            if holder == worker.id
        ]
