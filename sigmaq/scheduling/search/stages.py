"""Which local searches `auto` runs on a problem, and how they share the budget."""

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.scheduling.search.fluid import search_fluid
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.search.orders import search_orders
from sigmaq.scheduling.search.packings import fill_gaps, search_packings
from sigmaq.scheduling.search.sampling import seeds_from
from sigmaq.scheduling.search.targets import search_targets
from sigmaq.scheduling.search.tasks import search_tasks

FLUID_SHARE = 0.1  # The search on one order of jobs gets this share of the budget.
ORDERS_SHARE = 0.35  # Offline, the search on each cluster's order gets this share of the rest.
GENERAL_EFFORT = 5  # A problem that is not plain needs this many times the steps of a plain one.


def improve(
    best: Incumbent, order: Ints, lp_ends: Floats | None, budget: Budget, seed: int, offline: bool
) -> None:
    """Improve on the best schedule until the budget is spent.

    `order` is CC-TSPT's order of jobs. `lp_ends` has the linear program's completion time for
    each job, if there was time to solve it.
    """
    problem, seeds = best.problem, seeds_from(seed)
    instance, has_releases = problem.instance, problem.instance.release.any()
    budget = budget.share(1, _useful_steps(problem))
    if offline and problem.is_plain and has_releases:
        fill_gaps(best, order, budget)
    if budget.exhausted or best.is_optimal:
        return
    if not problem.is_plain or (offline and has_releases):
        ends = best.timetable.completion if lp_ends is None else lp_ends
        search = search_packings if offline else search_targets
        search(best, ends, budget, np.random.default_rng(next(seeds)))
    elif has_releases:
        search_orders(best, budget, seeds)
    elif (np.diff(instance.first_machine)[instance.cluster] == 1).all():
        # With one machine in each cluster, some single order of jobs is optimal. The second
        # search has time left only if the problem was too large for the first.
        search_fluid(best, order, budget, seeds)
        search_orders(best, budget, seeds)
    else:
        search_fluid(best, order, budget.share(FLUID_SHARE), seeds)
        search_orders(best, budget.share(ORDERS_SHARE if offline else 1), seeds)
        if offline:
            search_tasks(best, budget, seeds)


def _useful_steps(problem: Problem) -> float:
    """Return the steps after which search stops paying, so that a small problem ends early."""
    subjobs, tasks = len(problem.instance.job), len(problem.instance.duration)
    steps = 100_000 + 2_000 * subjobs**3 + 200 * subjobs * tasks
    return steps if problem.is_plain else GENERAL_EFFORT * steps
