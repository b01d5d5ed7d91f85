"""The best schedule and the best lower bound that the solver has found so far."""

import math

from sigmaq.kernels.arrays import Ints
from sigmaq.scheduling.placement.dispatching import place
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.scheduling.problem.timetable import Assignment, Timetable


class Incumbent:
    sequence: Ints  # The best order holds all subjobs, grouped by cluster.
    timetable: Timetable
    assignment: Assignment | None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.instance, self.measures = problem.pinned.instance, problem.pinned.measures
        self.objective = math.inf
        self.lower_bound = float((self.instance.weight * problem.floor).sum())
        self.guarantee: float | None = None

    def offer(
        self,
        sequence: Ints,
        timetable: Timetable | None = None,
        assignment: Assignment | None = None,
    ) -> Timetable:
        """Keep the schedule if it is the best yet. With no `timetable`, place the order first."""
        if timetable is None:
            timetable, assignment = place(self.problem, sequence)
        objective = timetable.objective(self.instance)
        if objective < self.objective:
            self.sequence, self.objective = sequence.copy(), objective
            self.timetable, self.assignment = timetable, assignment
        return timetable

    def raise_bound(self, lower_bound: float) -> None:
        self.lower_bound = max(self.lower_bound, lower_bound)

    def add_guarantee(self, guarantee: float | None) -> None:
        """Adopt the guarantee of an offered schedule, since the best one is at least as good."""
        if guarantee is not None and guarantee < (self.guarantee or math.inf):
            self.guarantee = guarantee

    @property
    def is_optimal(self) -> bool:
        return math.isclose(self.objective, self.lower_bound)
