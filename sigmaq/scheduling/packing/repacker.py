"""Packing tasks again and again, for the searches on the placement."""

import math

import numpy as np

from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.general.problem import Problem
from sigmaq.scheduling.instance import Floats, Ints
from sigmaq.scheduling.packing.packer import Packer, Packing
from sigmaq.scheduling.timetable import Seats, Timetable

TRIAL_STEPS = 20_000  # what trying an order costs, besides its tasks


class Repacker:
    """Packs tasks, and remembers the best packing."""

    def __init__(self, problem: Problem, budget: Budget, lower_bound: float) -> None:
        self._instance = problem.instance
        self._lower_bound = lower_bound
        self._budget = budget
        self._packer = Packer(problem)
        # Ties in time are broken by this order, which keeps parents first.
        self._tasks = self._packer.tasks_of(problem.graph.order)
        self.best: Packing | None = None

    def cost(self, packing: Packing) -> float:
        instance = self._instance
        return float((instance.weight * np.maximum(packing.completion, instance.due)).sum())

    @property
    def is_optimal(self) -> bool:
        return self.best is not None and math.isclose(self.cost(self.best), self._lower_bound)

    def packed(self, jobs: Ints) -> Packing:
        self._budget.spend(TRIAL_STEPS + 5 * len(jobs))
        return self._forwards(self._packer.tasks_of(jobs))

    def hosts(self, packing: Packing) -> Ints:
        return self._packer.hosts(packing)

    def adopt(self, timetable: Timetable, seats: Seats) -> Packing:
        """The same schedule, or nearly so where a host's speeds differ."""
        return self.in_order_of(timetable.start, self._packer.hosts_seated(timetable, seats))

    def in_order_of(self, time: Floats, homes: Ints | None = None) -> Packing:
        """`time` is by task, and no earlier than that of any task of a parent of its job."""
        return self._forwards(self._by(time), homes)

    def settle(self, placed: Packing | Timetable) -> None:
        self.justified(self.justified(placed))

    def justified(
        self, placed: Packing | Timetable, factor: Floats | float = 1.0, homes: Ints | None = None
    ) -> Packing:
        """Push every task as late as its job's end times `factor` allows, and then back again.

        That closes gaps, and gives what can wait to the tasks that cannot.
        """
        instance = self._instance
        end = np.maximum(placed.completion, instance.due) * factor
        deadline = np.where(instance.weight > 0, end, end.max())
        late = self._packer.backwards(self._by(placed.end), deadline, self._budget, homes)
        return self.in_order_of(-late.end, homes)

    def timetable(self) -> tuple[Timetable, Seats | None] | None:
        return self.best and self._packer.timetable(self._by(self.best.start), self.best)

    def _forwards(self, tasks: Ints, homes: Ints | None = None) -> Packing:
        packing = self._packer.forwards(tasks, self._budget, homes)
        if self.best is None or self.cost(packing) < self.cost(self.best):
            self.best = packing
        return packing

    def _by(self, time: Floats) -> Ints:
        self._budget.spend(TRIAL_STEPS // 4 + len(time))
        return self._tasks[time[self._tasks].argsort(kind="stable")]
