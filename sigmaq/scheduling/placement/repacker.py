"""Repeated packing of one problem's tasks, for the search on offline placements."""

import math

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.placement.packer import Packer, Packing
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.scheduling.problem.timetable import Assignment, Timetable

TRIAL_STEPS = 20_000  # Trying an order costs this many steps, besides those for its tasks.


class Repacker:
    """Packs tasks, and remembers the best packing."""

    def __init__(self, problem: Problem, budget: Budget, lower_bound: float) -> None:
        self._instance = problem.instance
        self._lower_bound = lower_bound
        self._budget = budget
        self._packer = Packer(problem)
        # Ties in time are broken by this order, which keeps parents first.
        self._tasks = self._packer.tasks_of(problem.graph.order)
        sizes = np.diff(self._instance.first_task[self._instance.first_subjob])
        self._job_rank = np.arange(len(sizes)).repeat(sizes[problem.graph.order])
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

    def shuffle_ties(self, random: np.random.Generator) -> None:
        """Reorder each job's tasks that start or end together, as wide ones may then fit better."""
        noise = random.random(len(self._tasks))
        self._tasks = self._tasks[(self._job_rank + noise).argsort()]

    def justify_twice(self, placed: Packing | Timetable) -> None:
        self.justified(self.justified(placed))

    def justified(self, placed: Packing | Timetable, factor: Floats | float = 1.0) -> Packing:
        """Push each task as late as its job's end × `factor` allows, and then pull it back.

        Project scheduling calls this double justification. It closes gaps, and moves tasks that
        have slack out of the way of those that have none.
        """
        instance = self._instance
        end = np.maximum(placed.completion, instance.due) * factor
        deadline = np.where(instance.weight > 0, end, end.max())
        late = self._packer.backwards(self._by(placed.end), deadline, self._budget)
        return self._forwards(self._by(-late.end))

    def timetable(self) -> tuple[Timetable, Assignment | None] | None:
        return self.best and self._packer.timetable(self._by(self.best.start), self.best)

    def _forwards(self, tasks: Ints) -> Packing:
        packing = self._packer.forwards(tasks, self._budget)
        if self.best is None or self.cost(packing) < self.cost(self.best):
            self.best = packing
        return packing

    def _by(self, time: Floats) -> Ints:
        self._budget.spend(TRIAL_STEPS // 4 + len(time))
        return self._tasks[time[self._tasks].argsort(kind="stable")]
