"""Local search on the order of jobs, where jobs wait for others or tasks are movable or wide.

Each job has a target completion time, from which `order_by_targets` makes an order. The search
changes a few targets at a time, and judges each order by simulating the workers' dispatch rule.
"""

import math

import numpy as np

from sigmaq.kernels.arrays import Floats
from sigmaq.scheduling.bounds.lower_bounds import ROUGH_GAP, ROUGH_ROUNDS
from sigmaq.scheduling.bounds.relaxation import solve_relaxation
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.orderings.ordering import sequence_of
from sigmaq.scheduling.orderings.pipelines import LEAD, order_by_targets
from sigmaq.scheduling.placement.dispatching import SIMULATION_STEPS
from sigmaq.scheduling.placement.repacker import TRIAL_STEPS
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.scheduling.search.incumbent import Incumbent

SECOND_LP_SHARE = 0.1  # Solving the LP again without releases gets this share of the budget.
SPREAD = 0.3  # The logarithm of a random factor on a target has this standard deviation.


def search_targets(
    best: Incumbent, lp_ends: Floats, budget: Budget, random: np.random.Generator
) -> None:
    """Start from the best of `first_targets`, and keep each change that does no harm."""
    problem, lowest = best.problem, math.inf
    ends, leads = lp_ends, np.full(len(lp_ends), LEAD)
    untried = [(each, leads) for each in first_targets(problem, lp_ends, budget)]
    while not (budget.exhausted or best.is_optimal):
        trial = untried.pop() if untried else _changed(problem, ends, leads, random)
        timetable = best.offer(sequence_of(best.instance, order_by_targets(problem, *trial)))
        budget.spend(TRIAL_STEPS + SIMULATION_STEPS * len(timetable.end))
        if (objective := timetable.objective(problem.instance)) <= lowest:
            (ends, leads), lowest = trial, objective


def first_targets(problem: Problem, lp_ends: Floats, budget: Budget) -> list[Floats]:
    """Return the LP's completion times, and also those of the LP without any releases.

    With releases, the LP's times mostly follow the releases, and say little about urgency.
    """
    instance = problem.instance
    if not instance.release.any():
        return [lp_ends]
    instance = instance._replace(release=0 * instance.release)
    at_once = Problem(instance, problem.edges, problem.busy_for, problem.demands)
    share = budget.share(SECOND_LP_SHARE)
    return [lp_ends, solve_relaxation(at_once, ROUGH_GAP, ROUGH_ROUNDS, share).point]


def random_factors(problem: Problem, ends: Floats, random: np.random.Generator) -> Floats:
    """Return a factor for each job: random for a few costly jobs or groups, and 1 for the rest."""
    cost = ((problem.instance.weight * ends) ** 0.7).cumsum()
    count = int((1 + problem.group_count / 30) ** random.random())
    jobs = cost.searchsorted(random.random(count) * cost[-1])
    label = problem.group if random.random() < 0.5 else problem.owner
    factor = np.ones(len(ends))
    factor[label[jobs]] = random.lognormal(0.0, SPREAD, count)
    return factor[label]


def _changed(
    problem: Problem, ends: Floats, leads: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    factor = random_factors(problem, ends, random)
    if random.random() < 0.5:
        return ends * factor, leads
    return ends, np.where(factor[problem.owner] != 1, random.random(), leads)
