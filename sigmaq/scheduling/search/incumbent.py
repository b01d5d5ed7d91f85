"""The best schedule found so far, and the best bound."""

import math

from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.list_lpt import list_lpt
from sigmaq.scheduling.measures import Measures
from sigmaq.scheduling.timetable import Seats, Timetable


class Incumbent:
    sequence: Ints  # the subjobs, grouped by cluster
    timetable: Timetable
    seats: Seats | None

    def __init__(self, instance: Instance, measures: Measures, floor: Floats | None = None) -> None:
        """A proxy's measures prove nothing, so it needs the jobs' true `floor`."""
        self.instance, self.measures = instance, measures
        self.objective = math.inf
        self.lower_bound = float(
            (instance.weight * (measures.floor if floor is None else floor)).sum()
        )
        self.guarantee: float | None = None

    def offer(
        self, sequence: Ints, timetable: Timetable | None = None, seats: Seats | None = None
    ) -> Timetable:
        """Keep the schedule if it is the best yet. It is placed by List-LPT unless given."""
        timetable = timetable or list_lpt(self.instance, self.measures, sequence)
        objective = timetable.objective(self.instance)
        if objective < self.objective:
            self.sequence, self.objective = sequence.copy(), objective
            self.timetable, self.seats = timetable, seats
        return timetable

    def prove(self, lower_bound: float) -> None:
        self.lower_bound = max(self.lower_bound, lower_bound)

    def earn(self, guarantee: float | None) -> None:
        """Take on the guarantee of a schedule that was offered: the best is no worse than it."""
        if guarantee is not None and guarantee < (self.guarantee or math.inf):
            self.guarantee = guarantee

    @property
    def is_optimal(self) -> bool:
        return math.isclose(self.objective, self.lower_bound)
