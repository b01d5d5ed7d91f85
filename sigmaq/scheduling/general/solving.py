"""Every algorithm, where jobs wait for others or tasks are movable or wide. No proof applies."""

from functools import partial
from time import perf_counter

from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.general.problem import Problem
from sigmaq.scheduling.general.ranking import order_by_targets, order_jobs
from sigmaq.scheduling.general.relaxation import quick_bracket, solve_relaxation
from sigmaq.scheduling.general.search import improve, offer
from sigmaq.scheduling.lp1 import DEFAULT_GAP
from sigmaq.scheduling.policy import Algorithm
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.solve import LP_SHARE, SWAG_JOBS, Solution, solution_of

LP_ROUNDS = 1_000  # more would hardly change the order


def solve_general(
    problem: Problem,
    algorithm: Algorithm,
    budget: Budget,
    *,
    seed: int = 0,
    offline: bool = False,
) -> Solution:
    """Like `solve`. The placement is the dispatch rule's, unless `offline` lets `auto` beat it."""
    pinned = problem.pinned
    best = Incumbent(pinned.instance, pinned.measures, problem.floor)
    if algorithm == "auto":
        _auto(best, problem, budget, seed, offline)
    elif algorithm == "cc-lp":
        bracket = solve_relaxation(problem, DEFAULT_GAP, LP_ROUNDS, budget)
        offer(best, problem, budget, order_by_targets(problem, bracket.point))
        best.prove(bracket.lower)
    else:
        offer(best, problem, budget, order_jobs(pinned, algorithm))
        best.prove(quick_bracket(problem).lower)
    return solution_of(best)


def _auto(best: Incumbent, problem: Problem, budget: Budget, seed: int, offline: bool) -> None:
    attempt = partial(offer, best, problem, budget)
    began = perf_counter()
    attempt(order_jobs(problem.pinned, "cc-tspt"))
    took = perf_counter() - began

    def worth_more() -> bool:
        return not (best.is_optimal or budget.interrupted) and budget.seconds_left > took

    bracket = solve_relaxation(problem, DEFAULT_GAP, LP_ROUNDS, budget.share(LP_SHARE))
    best.prove(bracket.lower)
    if worth_more():
        attempt(order_by_targets(problem, bracket.point))
    if problem.demands and worth_more():  # on the pools, which see bottlenecks that a proxy hides
        attempt(order_jobs(problem, "cc-atspt"))
    names = ["cc-atspt", "wspt", "fifo"]
    for name in [*names, "swag"] if problem.group_count <= SWAG_JOBS else names:
        if worth_more():
            attempt(order_jobs(problem.pinned, name))
    if worth_more():
        improve(best, problem, bracket.point, budget, seed, offline)
