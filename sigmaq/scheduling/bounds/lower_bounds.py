"""Bounds for any problem. A plain problem uses LP1, and any other uses the general relaxation."""

from time import perf_counter

from sigmaq.scheduling.bounds.bracket import EXACT, Bracket
from sigmaq.scheduling.bounds.dual import solve_dual
from sigmaq.scheduling.bounds.lp1 import solve_lp1
from sigmaq.scheduling.bounds.relaxation import LEAST_ROUNDS, solve_relaxation
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.orderings.cc_tspt import cc_atspt
from sigmaq.scheduling.problem.problem import Problem

# A rough solution stops at this gap, or after this many rounds or steps.
ROUGH_GAP, ROUGH_ROUNDS, ROUGH_STEPS = 0.01, 200, 2_000_000


def solve_lp(
    problem: Problem, gap: float, rounds: int, budget: Budget, lower: float = 0.0
) -> Bracket:
    """Solve the problem's linear program to within `gap`, or as nearly as the budget allows.

    `rounds` limits only the general relaxation. `lower` is CC-ATSPT's bound, if that is known.
    """
    if not problem.is_plain:
        return solve_relaxation(problem, max(gap, EXACT), rounds, budget)
    began = perf_counter()
    lower = lower or cc_atspt(problem.instance, problem.measures).lower_bound
    budget = budget.less(perf_counter() - began)  # Placing the result takes about as long again.
    return solve_lp1(problem.instance, problem.measures, lower, gap, budget)


def solve_lp_roughly(problem: Problem) -> Bracket:
    """Solve the problem's linear program for about the cost of one plan, with no time limit."""
    if problem.is_plain:
        instance, measures = problem.instance, problem.measures
        lower = cc_atspt(instance, measures).lower_bound
        return solve_dual(instance, measures, lower, ROUGH_GAP, ROUGH_ROUNDS, Budget())
    size = len(problem.pools.job) + len(problem.edges.child) + 1
    rounds = min(max(ROUGH_STEPS // (3 * size), LEAST_ROUNDS), ROUGH_ROUNDS)
    return solve_relaxation(problem, ROUGH_GAP, rounds, Budget())


def quick_bound(problem: Problem) -> float:
    """Return a lower bound on the objective, for about the cost of one plan."""
    if not problem.is_plain:
        return solve_lp_roughly(problem).lower
    floors = float(problem.instance.weight @ problem.floor)
    return max(floors, cc_atspt(problem.instance, problem.measures).lower_bound)
