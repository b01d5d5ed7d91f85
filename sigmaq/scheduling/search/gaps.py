"""The search where there are release times: on the priority by which jobs take idle gaps."""

from collections.abc import Iterator

import numpy as np

from sigmaq.scheduling.backfill import backfill
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.instance import Ints
from sigmaq.scheduling.measures import measure
from sigmaq.scheduling.orderings import cc_atspt, cc_tspt, sequence_by, sequence_of, wspt
from sigmaq.scheduling.search.incumbent import Incumbent

OWED_STEPS = 10_000_000  # gaps are filled however short the time limit, if that is this cheap


def fill_gaps(best: Incumbent, budget: Budget) -> None:
    """Offer the best orders with gaps filled, and then orders that leave releases to the gaps."""
    instance = best.instance
    _offer(
        best, best.sequence, budget if budget.steps_left > OWED_STEPS else Budget(steps=OWED_STEPS)
    )
    released = instance._replace(release=np.zeros_like(instance.release))
    for ordering in (cc_atspt, cc_tspt, wspt):
        if budget.exhausted:
            return
        _offer(best, sequence_of(instance, ordering(released, measure(released)).jobs), budget)


def search_gaps(best: Incumbent, budget: Budget, seeds: Iterator[int]) -> None:
    """Shake the best priorities for as long as the budget lasts."""
    instance, random = best.instance, np.random.default_rng(next(seeds))
    while not (budget.exhausted or best.is_optimal):
        rank = best.sequence.argsort() - best.measures.first_member[instance.cluster]
        jobs = len(instance.weight)
        moved = random.random(jobs) < 2 / jobs
        factor = np.exp(moved * random.normal(0, 0.3, jobs))
        _offer(best, sequence_by(instance, (rank + 1) * factor[instance.job]), budget)
        budget.spend(5_000)


def _offer(best: Incumbent, sequence: Ints, budget: Budget) -> None:
    if timetable := backfill(best.instance, best.measures, sequence, budget):
        best.offer(sequence, timetable)
