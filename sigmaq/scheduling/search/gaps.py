"""The search where there are release times: on the priority by which jobs take idle gaps."""

from collections.abc import Iterator

import numpy as np

from sigmaq.scheduling.backfill import backfill
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.instance import Ints
from sigmaq.scheduling.measures import measure
from sigmaq.scheduling.orderings import cc_atspt, sequence_by, sequence_of, wspt
from sigmaq.scheduling.search.incumbent import Incumbent

OWED_STEPS = 10_000_000  # gaps are filled however short the time limit, if that is this cheap
TRIAL_STEPS = 5_000  # what a trial costs besides its placement


def fill_gaps(best: Incumbent, budget: Budget) -> None:
    """Fill gaps by the best orders, and by priorities that leave releases to the gaps."""
    instance, measures, ordered = best.instance, best.measures, best.sequence
    owed = budget if budget.steps_left > OWED_STEPS else Budget(steps=OWED_STEPS)
    _offer(best, ordered, owed)
    _offer(best, sequence_of(instance, wspt(instance, measures).jobs), budget)
    if not budget.exhausted:
        at_once = instance._replace(release=np.zeros_like(instance.release))
        _offer(best, sequence_of(instance, cc_atspt(at_once, measure(at_once)).jobs), budget)
    _offer(best, sequence_by(instance, best.timetable.completion[instance.job]), budget)


def search_gaps(best: Incumbent, budget: Budget, seeds: Iterator[int]) -> None:
    """Promote a job that waits at great cost, or demote one that ends while it waits."""
    instance, measures = best.instance, best.measures
    random = np.random.default_rng(next(seeds))
    while not (budget.exhausted or best.is_optimal):
        completion = best.timetable.completion
        regret = np.sqrt(instance.weight * np.maximum(completion - measures.floor, 0)).cumsum()
        job = int(regret.searchsorted(random.random() * regret[-1]))
        factor = random.random()
        if random.random() < 0.5:
            waited = instance.release[instance.first_subjob[job]]
            ahead = np.flatnonzero((completion >= waited) & (completion <= completion[job]))
            job, factor = random.choice(ahead), 1 + 2 * factor
        place = best.sequence.argsort() - measures.first_member[instance.cluster] + 1.0
        place[instance.first_subjob[job] : instance.first_subjob[job + 1]] *= factor
        _offer(best, sequence_by(instance, place), budget)
        budget.spend(TRIAL_STEPS)


def _offer(best: Incumbent, sequence: Ints, budget: Budget) -> None:
    if timetable := backfill(best.instance, best.measures, sequence, budget):
        best.offer(sequence, timetable)
