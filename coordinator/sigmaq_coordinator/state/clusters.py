"""A cluster as the planning coordinator sees it."""

from collections import deque
from dataclasses import dataclass, field
from itertools import count, islice

from sigmaq_coordinator.state.work import Subjob
from sigmaq_db.topology import WorkerRecord


@dataclass
class Cluster:
    name: str
    assumed_speeds: list[float] = field(default_factory=lambda: [1.0])
    draining: bool = False
    workers: dict[str, WorkerRecord] = field(default_factory=dict)
    # Workers that have yet to say what they ran before this epoch. No task goes out until they do.
    unsynced: set[str] = field(default_factory=set)
    collected: int = 0  # the latest report of this epoch
    # Subjobs of stopped jobs, each with the last report that may start one of its tasks;
    # None while its tasks are still in Redis.
    closing: dict[int, int | None] = field(default_factory=dict)
    suspects: deque[tuple[Subjob, int]] = field(default_factory=deque)
    next_suspect_at: float = 0.0
    starts: int = 0  # since the last update to Redis
    outdated: bool = True  # Redis needs an update

    @property
    def speeds(self) -> dict[int, float]:
        return {
            n: speed for worker in self.workers.values() for n, speed in worker.machines.items()
        }

    @property
    def working(self) -> bool:
        return bool(self.workers) and not self.draining

    def free_numbers(self, how_many: int) -> list[int]:
        taken = self.speeds
        return list(islice((number for number in count() if number not in taken), how_many))
