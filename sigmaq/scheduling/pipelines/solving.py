"""Every algorithm, where jobs wait for others or tasks are movable or wide. No proof applies."""

from functools import cache, partial
from time import perf_counter

import numpy as np

from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.demands import whole_clusters
from sigmaq.scheduling.lp1 import DEFAULT_GAP
from sigmaq.scheduling.pipelines.graph import Edges
from sigmaq.scheduling.pipelines.problem import Pipelines
from sigmaq.scheduling.pipelines.ranking import order_by_targets, order_jobs
from sigmaq.scheduling.pipelines.relaxation import quick_bracket, solve_relaxation
from sigmaq.scheduling.pipelines.search import improve, offer
from sigmaq.scheduling.policy import Algorithm
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.solve import LP_SHARE, SWAG_JOBS, Solution, sample, solution_of

LP_ROUNDS = 1_000  # more would hardly change the order


def solve_pipelines(
    pipelines: Pipelines,
    algorithm: Algorithm,
    budget: Budget,
    *,
    seed: int = 0,
    offline: bool = False,
) -> Solution:
    """Like `solve`. The placement is the dispatch rule's, unless `offline` lets `auto` beat it."""
    pinned = pipelines.pinned
    best = Incumbent(pinned.instance, pinned.measures, pipelines.floor)
    if algorithm == "auto":
        _auto(best, pipelines, budget, seed, offline)
    elif algorithm == "cc-lp":
        bracket = solve_relaxation(pipelines, DEFAULT_GAP, LP_ROUNDS, budget)
        offer(best, pipelines, budget, order_by_targets(pipelines, bracket.point))
        best.prove(bracket.lower)
    else:
        offer(best, pipelines, budget, order_jobs(pinned, algorithm))
        best.prove(quick_bracket(pipelines).lower)
    return solution_of(best)


def _auto(best: Incumbent, pipelines: Pipelines, budget: Budget, seed: int, offline: bool) -> None:
    attempt = partial(offer, best, pipelines, budget)
    began = perf_counter()
    attempt(order_jobs(pipelines.pinned, "cc-tspt"))
    took = perf_counter() - began

    def worth_more() -> bool:
        return not (best.is_optimal or budget.interrupted) and budget.seconds_left > took

    bracket = solve_relaxation(pipelines, DEFAULT_GAP, LP_ROUNDS, budget.share(LP_SHARE))
    best.prove(bracket.lower)
    if worth_more():
        attempt(order_by_targets(pipelines, bracket.point))
    if pipelines.demands and worth_more():  # on the pools, which see bottlenecks that a proxy hides
        attempt(order_jobs(pipelines, "cc-atspt"))
    names = ["cc-atspt", "wspt", "fifo"]
    for name in [*names, "swag"] if pipelines.group_count <= SWAG_JOBS else names:
        if worth_more():
            attempt(order_jobs(pipelines.pinned, name))
    if worth_more():
        improve(best, pipelines, bracket.point, budget, seed, offline)


@cache
def solve_sample(algorithm: Algorithm, offline: bool, demanding: bool = False) -> None:
    """Load the kernels that the algorithm needs for pipelines, or for movable and wide tasks."""
    solve_pipelines(
        sample_pipelines(demanding), algorithm, Budget(steps=1_000_000), offline=offline
    )


def sample_pipelines(demanding: bool) -> Pipelines:
    instance = sample()
    edges = Edges(parent=np.array([0]), child=np.array([1]))
    demands = whole_clusters(instance) if demanding else None
    return Pipelines(instance, edges, np.zeros_like(instance.weight), demands)
