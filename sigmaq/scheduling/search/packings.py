"""Offline search where tasks become ready over time, or are movable or wide.

Tasks are packed into the earliest gaps that fit them, so a machine may stay idle for a task that is
about to be ready. Workers cannot do that, so the service never uses this search.
"""

from contextlib import suppress

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints, least
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.orderings.ordering import sequence_by
from sigmaq.scheduling.orderings.pipelines import LEADS, order_by_targets
from sigmaq.scheduling.placement.packer import BudgetSpentError
from sigmaq.scheduling.placement.repacker import Repacker
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.search.targets import first_targets, random_factors

LEAST_STEPS = 10_000_000  # `fill_gaps` may take this many steps, however short the time limit is.
NEARLY = 0.01  # A packing that misses acceptance by at most this share is justified once more.
TEMPERATURE = 0.003  # At first, a move may worsen the objective by this share.


def fill_gaps(best: Incumbent, order: Ints, budget: Budget) -> None:
    """Pack the jobs once in this order, as List-LPT leaves machines idle before a late release."""
    if budget.steps_left < LEAST_STEPS:
        budget = Budget(steps=LEAST_STEPS)
    repacker = Repacker(best.problem, budget, best.lower_bound)
    with suppress(BudgetSpentError):
        repacker.packed(order)
    _offer(best, repacker)


def search_packings(
    best: Incumbent, lp_ends: Floats, budget: Budget, random: np.random.Generator
) -> None:
    """Pack a few promising orders, and then improve the best packing by simulated annealing."""
    problem = best.problem
    repacker = Repacker(problem, budget, best.lower_bound)
    with suppress(BudgetSpentError):
        repacker.justify_twice(best.timetable)
        targets = first_targets(problem, lp_ends, budget)
        for lead in LEADS:
            for ends in reversed(targets):
                repacker.justify_twice(repacker.packed(order_by_targets(problem, ends, lead)))
        current = repacker.best
        while current and not repacker.is_optimal:  # `BudgetSpentError` also ends this loop.
            if problem.demands:
                repacker.shuffle_ties(random)
            slack = TEMPERATURE * random.random() * (1 - budget.progress)
            acceptable = repacker.cost(current) * (1 + slack)
            trial = repacker.justified(current, random_factors(problem, current.completion, random))
            if repacker.cost(trial) < acceptable * (1 + NEARLY):
                trial = repacker.justified(trial)
            if repacker.cost(trial) <= acceptable:
                current = trial
    _offer(best, repacker)


def _offer(best: Incumbent, repacker: Repacker) -> None:
    """Offer the best packing, with each cluster's subjobs in the order in which they start."""
    if not (placed := repacker.timetable()):
        return
    (timetable, assignment), instance = placed, best.instance
    if assignment:
        subjob = best.problem.proxy.subjob[assignment.place]
        start = least(subjob, timetable.start, len(instance.job))
    else:
        start = np.minimum.reduceat(timetable.start, instance.first_task[:-1])
    best.offer(sequence_by(instance, start), timetable, assignment)
