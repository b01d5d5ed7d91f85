"""LP1, from section 2.1 of the paper. Its optimum bounds every schedule (Lemma 3, Theorem 6).

It minimises Σ weight × C over completion times C. Each C is at least the job's floor (1B, 1C), and
each set of a cluster's subjobs has a constraint (1A). Row generation solves it exactly for small
instances, and updates on its dual solve it approximately for large ones.
"""

from sigmaq.scheduling.bounds.bracket import EXACT, Bracket
from sigmaq.scheduling.bounds.dual import solve_dual
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures

DEFAULT_GAP = 1e-3
QUICK_JOBS = 200  # Up to these sizes row generation is quick, so it is used for any gap.
QUICK_SUBJOBS = 1_000
EXACT_JOBS = 1_000  # Up to this size, row generation is the quicker way to a gap below FINE_GAP.
FINE_GAP = 1e-4
MOST_ROUNDS = 50_000  # The dual method never closes the gap entirely, so it stops here.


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
    from sigmaq.scheduling.bounds.row_generation import (
        solve_rows,  # PuLP and HiGHS are slow to import, so they are loaded only when needed.
    )

    return solve_rows(instance, measures, near, budget)
