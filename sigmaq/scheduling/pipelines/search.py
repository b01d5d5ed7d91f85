"""`auto`'s searches for pipelines: on the orders that workers follow, and on the placement."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.dispatch.clock import Seats
from sigmaq.scheduling.dispatch.playing import play_demands, play_pipelines
from sigmaq.scheduling.instance import Floats, Ints
from sigmaq.scheduling.labels import least
from sigmaq.scheduling.orderings import sequence_by, sequence_of
from sigmaq.scheduling.pipelines.packing import BudgetSpentError
from sigmaq.scheduling.pipelines.placing import TRIAL_STEPS, Placing
from sigmaq.scheduling.pipelines.problem import Pipelines
from sigmaq.scheduling.pipelines.ranking import LEAD, LEADS, order_by_targets
from sigmaq.scheduling.pipelines.relaxation import QUICK_GAP, QUICK_ROUNDS, solve_relaxation
from sigmaq.scheduling.pipelines.shifting import search_shifts
from sigmaq.scheduling.placement import Timetable
from sigmaq.scheduling.search.auto import useful_steps
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.search.sampling import seeds_from

EFFORT = 5  # a small instance needs this many times the steps that it would without waits
ORDERS_SHARE = 0.1  # of the budget, where the placement is searched next
PACKING_ENDS = 0.6  # the share of the budget after which single tasks move, and not whole jobs
PLAY_STEPS = 15  # what playing an order costs for each task
SHIFTS_BEGIN = 0.4  # with movable or wide tasks, all of that gets this share, and shifts the rest
SHAKE = 0.3  # the standard deviation of the logarithm of a factor on a job's end
NEARLY = 0.01  # a placement this much worse than the one in hand gets another pass
HEAT = 0.003  # the share of the objective that a move may lose, at first


class Targets(NamedTuple):
    """By job: the arguments of `order_by_targets`."""

    end: Floats
    lead: Floats


def offer(best: Incumbent, pipelines: Pipelines, budget: Budget, jobs: Ints) -> float:
    """Offer what workers would make of this order, and return its objective."""
    sequence = sequence_of(pipelines.pinned.instance, jobs)
    if pipelines.demands:
        places = pipelines.proxy.places(sequence)
        played = play_demands(pipelines.instance, pipelines.demands, places, pipelines.graph)
        timetable = best.offer(sequence, *played)
    else:
        timetable = best.offer(sequence, play_pipelines(pipelines, sequence, None))
    budget.spend(TRIAL_STEPS + PLAY_STEPS * len(timetable.end))
    return timetable.objective(pipelines.instance)


def improve(
    best: Incumbent, pipelines: Pipelines, ends: Floats, budget: Budget, seed: int, offline: bool
) -> None:
    """Search from the `ends` that LP1 gives the jobs."""
    instance, random = pipelines.instance, np.random.default_rng(next(seeds_from(seed)))
    budget = budget.share(1, EFFORT * useful_steps(instance))
    lead = np.full(len(ends), LEAD)
    starts = [Targets(ends, lead)]
    if instance.release.any():  # LP1's ends then follow the releases, and say little of urgency
        at_once = replace(pipelines, instance=instance._replace(release=0 * instance.release))
        urgent = solve_relaxation(at_once, QUICK_GAP, QUICK_ROUNDS, budget.share(ORDERS_SHARE))
        starts.append(Targets(urgent.point, lead))
    share = budget.share(ORDERS_SHARE if offline else 1)
    targets = _search_targets(
        pipelines,
        starts,
        judge=partial(offer, best, pipelines, share),
        is_over=lambda: share.exhausted or best.is_optimal,
        random=random,
    )
    if not offline or best.is_optimal or budget.exhausted:
        return
    placing = Placing(pipelines, budget, best.lower_bound)
    part = SHIFTS_BEGIN if pipelines.demands else 1
    with suppress(BudgetSpentError):
        if best.seats:
            placing.adopt(best.timetable, best.seats)
        placing.settle(best.timetable)
        targets = _search_targets(
            pipelines,
            [targets, *starts[1:]],
            judge=lambda jobs: placing.cost(placing.packed(jobs)),
            is_over=lambda: budget.progress > part * PACKING_ENDS or placing.is_optimal,
            random=random,
        )
        for each in (targets.lead, *LEADS):
            placing.settle(placing.packed(order_by_targets(pipelines, targets.end, each)))
        _search_ends(pipelines, placing, budget, part, random)
        if pipelines.demands:
            search_shifts(pipelines, placing, random)
    if placed := placing.timetable():
        best.offer(_by_first_start(pipelines, *placed), *placed)


def _by_first_start(pipelines: Pipelines, timetable: Timetable, seats: Seats | None) -> Ints:
    instance = pipelines.pinned.instance
    if seats:
        start = least(pipelines.proxy.subjob[seats.place], timetable.start, len(instance.job))
    else:
        start = np.minimum.reduceat(timetable.start, instance.first_task[:-1])
    return sequence_by(instance, start)


def _search_targets(
    pipelines: Pipelines,
    starts: list[Targets],
    judge: Callable[[Ints], float],
    is_over: Callable[[], bool],
    random: np.random.Generator,
) -> Targets:
    """From the best start, change a few ends or leads at a time, and keep what does no harm."""
    targets, lowest, untried = starts[0], math.inf, starts.copy()
    while not is_over():
        trial = untried.pop() if untried else _changed(pipelines, targets, random)
        objective = judge(order_by_targets(pipelines, *trial))
        if objective <= lowest:
            targets, lowest = trial, objective
    return targets


def _changed(pipelines: Pipelines, targets: Targets, random: np.random.Generator) -> Targets:
    factor = _shaken(pipelines, targets.end, random)
    if random.random() < 0.5:
        return targets._replace(end=targets.end * factor)
    shaken = factor[pipelines.owner] != 1
    return targets._replace(lead=np.where(shaken, random.random(), targets.lead))


def _search_ends(
    pipelines: Pipelines,
    placing: Placing,
    budget: Budget,
    until: float,
    random: np.random.Generator,
) -> None:
    """Anneal the best packing, by justifying it to ends of which a few have been moved."""
    current = placing.best
    while current and not placing.is_optimal and budget.progress < until:
        bar = placing.cost(current) * (1 + HEAT * random.random() * (1 - budget.progress / until))
        trial = placing.justified(current, _shaken(pipelines, current.completion, random))
        if placing.cost(trial) < bar * (1 + NEARLY):
            trial = placing.justified(trial)
        if placing.cost(trial) <= bar:
            current = trial


def _shaken(pipelines: Pipelines, end: Floats, random: np.random.Generator) -> Floats:
    """By job: 1, or a random factor for a few jobs or groups that have much at stake."""
    stake = ((pipelines.instance.weight * end) ** 0.7).cumsum()
    count = int((1 + pipelines.group_count / 30) ** random.random())
    jobs = stake.searchsorted(random.random(count) * stake[-1])
    label = pipelines.group if random.random() < 0.5 else pipelines.owner
    factor = np.ones(len(end))
    factor[label[jobs]] = random.lognormal(0.0, SHAKE, count)
    return factor[label]
