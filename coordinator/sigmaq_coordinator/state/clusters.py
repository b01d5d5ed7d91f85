"""Clusters as the planning coordinator sees them."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from itertools import count, islice

from sigmaq.model.shapes import Capacity
from sigmaq.model.subjob import Sites
from sigmaq_coordinator.state.work import Task
from sigmaq_db.topology import WorkerRecord


@dataclass
class Cluster:
    name: str
    # What plans assume while it has no workers: as it was last seen, or else as declared.
    assumed_speeds: dict[int, float] = field(default_factory=lambda: {0: 1.0})
    assumed_hosts: list[Capacity] = field(default_factory=list)
    draining: bool = False
    workers: dict[str, WorkerRecord] = field(default_factory=dict)
    working: bool = False  # whether tasks can start here
    running: dict[int, Task] = field(default_factory=dict)  # by machine
    # Workers that have yet to say what they ran before this epoch. No task that may run here goes
    # out until they do.
    unsynced: set[str] = field(default_factory=set)
    unblocked: list[int] = field(default_factory=list)  # subjobs, since the last update to Redis
    # This is the sequence number of the latest report that was collected in this epoch.
    collected: int = 0
    # Subjobs of stopped jobs, each with the last report that may take one of its tasks;
    # None while its tasks are still in Redis.
    closing: dict[int, int | None] = field(default_factory=dict)
    taken: int = 0  # tasks that have left its window since the last update to Redis
    gained: bool = False  # tasks that may run here have been queued, but not by its own update
    outdated: bool = True  # Redis needs an update

    def speeds(self, workers: Iterable[str] | None = None) -> dict[int, float]:
        """Return each machine's speed by its number, for these workers or else for all."""
        return {
            number: speed
            for id in (self.workers if workers is None else workers)
            for number, speed in self.workers[id].machines.items()
        }

    @property
    def has_lifetimes(self) -> bool:
        return any(worker.ends_at is not None for worker in self.workers.values())

    def reaches(self, now: float) -> list[float]:
        """Return the longest task, in seconds at speed 1, that each worker with a lifetime fits.

        Of the values between the same two powers of two, only the greatest is returned.
        """
        reaches = sorted(
            (worker.ends_at - now) * max(worker.machines.values())
            for worker in self.workers.values()
            if worker.ends_at is not None and worker.ends_at > now
        )
        return list({math.floor(math.log2(reach)): reach for reach in reaches}.values())

    def free_numbers(self, how_many: int) -> list[int]:
        taken = self.speeds()
        return list(islice((number for number in count() if number not in taken), how_many))


class Clusters(dict[str, Cluster]):
    def at(self, sites: Sites) -> Collection[Cluster]:
        return self.values() if sites is None else [self[name] for name in sites]

    def outdate(self, sites: Sites) -> None:
        """Mark the clusters of these sites as needing an update in Redis."""
        for cluster in self.at(sites):
            cluster.outdated = True
