"""The choice between LP1's two solvers."""

from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.instance import Instance
from sigmaq.scheduling.lp1.bracket import EXACT, Bracket
from sigmaq.scheduling.lp1.dual import solve_dual
from sigmaq.scheduling.measures import Measures

DEFAULT_GAP = 1e-3
QUICK_JOBS = 200  # up to here row generation is quick, so it is used whatever the gap asked for
QUICK_SUBJOBS = 1_000
EXACT_JOBS = 1_000  # up to here it is the quicker way to a gap below FINE_GAP
FINE_GAP = 1e-4
MOST_ROUNDS = 50_000  # the dual method never closes the gap, so it has to stop somewhere


def solve_lp1(
    instance: Instance, measures: Measures, lower: float, gap: float, budget: Budget
) -> Bracket:
    """Bracket LP1's optimum to within `gap`, or as nearly as the budget allows.

    `lower` is a bound already proven, such as CC-ATSPT's, which is often within 1%.
    """
    jobs = len(instance.weight)
    quick = jobs <= QUICK_JOBS and len(instance.job) <= QUICK_SUBJOBS
    if not quick and (gap >= FINE_GAP or jobs > EXACT_JOBS):
        return solve_dual(instance, measures, lower, max(gap, EXACT), MOST_ROUNDS, budget)
    # A rough solution shows which rows will matter, and how to scale the variables.
    near = solve_dual(instance, measures, lower, EXACT, 5 * jobs + 1, budget)
    if near.gap <= EXACT or budget.exhausted:
        return near
    from sigmaq.scheduling.lp1.rows import solve_rows  # PuLP and HiGHS are slow to load

    return solve_rows(instance, measures, near, budget)
