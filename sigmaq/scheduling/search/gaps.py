"""The search where there are release times: on the priority by which jobs take idle gaps."""

from collections.abc import Iterator

import numpy as np

from sigmaq.scheduling.backfill import backfill
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.instance import Floats, Ints
from sigmaq.scheduling.measures import measure
from sigmaq.scheduling.orderings import cc_atspt, sequence_by, sequence_of, wspt
from sigmaq.scheduling.search.incumbent import Incumbent

OWED_STEPS = 10_000_000  # gaps are filled however short the time limit, if that is this cheap
TRIAL_STEPS = 5_000  # what a trial costs besides its placement
PATIENCE = 0.01  # at first, for a job of median weight

_Trial = tuple[Ints, Floats]  # the priorities as a sequence, and each job's patience


def search_gaps(best: Incumbent, budget: Budget, seeds: Iterator[int]) -> None:
    """Fill the gaps that the best orders leave, and then look for better priorities."""
    if best.is_optimal:
        return
    patience = np.zeros(len(best.instance.weight))
    owed = budget if budget.steps_left > OWED_STEPS else Budget(steps=OWED_STEPS)
    _offer(best, (best.sequence, patience), owed)
    for trial in _starts(best, budget):
        patience = trial[1] if _offer(best, trial, budget) else patience
    random = np.random.default_rng(next(seeds))
    while not (budget.exhausted or best.is_optimal):
        trial = _shaken(best, patience, random)
        patience = trial[1] if _offer(best, trial, budget) else patience


def _offer(best: Incumbent, trial: _Trial, budget: Budget) -> bool:
    """Whether the trial is the best schedule yet."""
    before = best.objective
    if timetable := backfill(best.instance, best.measures, *trial, budget):
        best.offer(trial[0], timetable)
    budget.spend(TRIAL_STEPS)
    return best.objective < before


def _starts(best: Incumbent, budget: Budget) -> Iterator[_Trial]:
    """Priorities that ignore releases, since the gaps see to those."""
    if budget.exhausted:
        return
    instance = best.instance
    usual = max(float(np.median(instance.weight)), 1e-100)
    patience = PATIENCE * usual / np.maximum(instance.weight, usual / 10)
    by_load = sequence_of(instance, wspt(instance, best.measures).jobs)
    for factor in (1, 5, 0):
        yield by_load, factor * patience
    if not budget.exhausted:
        at_once = instance._replace(release=np.zeros_like(instance.release))
        yield sequence_of(instance, cc_atspt(at_once, measure(at_once)).jobs), patience
        yield sequence_by(instance, best.timetable.completion[instance.job]), patience


def _shaken(best: Incumbent, patience: Floats, random: np.random.Generator) -> _Trial:
    """Help a job that waits at great cost: promote it, or hold back those that end meanwhile."""
    instance, completion = best.instance, best.timetable.completion
    regret = np.sqrt(instance.weight * np.maximum(completion - best.measures.floor, 0)).cumsum()
    job = int(regret.searchsorted((1 - random.random()) * regret[-1]))
    ahead = (completion >= instance.release[instance.first_subjob[job]]) & (
        completion <= completion[job]
    )
    kind, factor = random.integers(4), random.random()
    if kind == 0:
        changed = (patience + PATIENCE / 10) * 4 ** random.normal()
        return best.sequence, np.where(ahead, changed, patience)
    if kind == 1:
        job, factor = random.choice(np.flatnonzero(ahead)), 1 + 2 * factor
    place = best.sequence.argsort() - best.measures.first_member[instance.cluster] + 1.0
    place[instance.first_subjob[job] : instance.first_subjob[job + 1]] *= factor
    return sequence_by(instance, place), patience
