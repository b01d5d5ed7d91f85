"""A lower and an upper bound on the optimum of a linear program."""

import math
from typing import NamedTuple

from sigmaq.kernels.arrays import Floats

EXACT = 1e-7  # A gap this small is only the solver's rounding.


class Bracket(NamedTuple):
    lower: float  # A dual solution proves this bound.
    upper: float  # This is the value of `point`.
    point: Floats  # These completion times, one for each job, meet every constraint.

    @property
    def gap(self) -> float:
        if self.upper <= self.lower:
            return 0.0
        return self.upper / self.lower - 1 if self.lower else math.inf

    def tightened(self, other: "Bracket") -> "Bracket":
        better = other if other.upper < self.upper else self
        return better._replace(lower=max(self.lower, other.lower))
