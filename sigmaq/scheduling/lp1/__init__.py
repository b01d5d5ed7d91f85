"""LP1, the relaxation whose value bounds every schedule and whose solution CC-LP rounds."""

from sigmaq.scheduling.lp1.bracket import Bracket
from sigmaq.scheduling.lp1.solver import DEFAULT_GAP, solve_lp1

__all__ = ["DEFAULT_GAP", "Bracket", "solve_lp1"]
