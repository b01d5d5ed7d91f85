"""What is known of LP1's optimum."""

import math
from typing import NamedTuple

from sigmaq.scheduling.instance import Floats

EXACT = 1e-7  # a gap this small is the solver's rounding


class Bracket(NamedTuple):
    lower: float  # proven by a dual solution
    upper: float  # the value of `point`
    point: Floats  # by job: completion times that meet every constraint

    @property
    def gap(self) -> float:
        if self.upper <= self.lower:
            return 0.0
        return self.upper / self.lower - 1 if self.lower else math.inf

    def tightened(self, other: "Bracket") -> "Bracket":
        better = other if other.upper < self.upper else self
        return better._replace(lower=max(self.lower, other.lower))
