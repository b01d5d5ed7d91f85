"""A cluster as the planning coordinator sees it."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import count, islice

from sigmaq_coordinator.state.fit import Fit
from sigmaq_coordinator.state.work import Task
from sigmaq_db.topology import WorkerRecord


@dataclass
class Cluster:
    name: str
    assumed_speeds: list[float] = field(default_factory=lambda: [1.0])
    draining: bool = False
    workers: dict[str, WorkerRecord] = field(default_factory=dict)
    fit: Fit = field(default_factory=Fit)
    working: bool = False  # whether tasks can start here
    running: dict[int, Task] = field(default_factory=dict)  # by machine
    # Workers that have yet to say what they ran before this epoch. No task goes out until they do.
    unsynced: set[str] = field(default_factory=set)
    owed: dict[str, list[Task]] = field(default_factory=dict)  # by the worker that will report them
    blocked: set[int] = field(default_factory=set)  # subjobs whose jobs wait for parents
    unblocked: list[int] = field(default_factory=list)  # since the last update to Redis
    collected: int = 0  # the latest report of this epoch
    # Subjobs of stopped jobs, each with the last report that may start one of its tasks;
    # None while its tasks are still in Redis.
    closing: dict[int, int | None] = field(default_factory=dict)
    suspects: deque[Task] = field(default_factory=deque)
    next_suspect_at: float = 0.0
    starts: int = 0  # since the last update to Redis
    outdated: bool = True  # Redis needs an update

    def speeds(self, workers: Iterable[str] | None = None) -> dict[int, float]:
        """By machine: of these workers, or of all."""
        return {
            number: speed
            for id in (self.workers if workers is None else workers)
            for number, speed in self.workers[id].machines.items()
        }

    def free_numbers(self, how_many: int) -> list[int]:
        taken = self.speeds()
        return list(islice((number for number in count() if number not in taken), how_many))

    def stop_waiting_for(self, worker: str) -> None:
        self.unsynced.discard(worker)
        self.outdated = True
