"""`auto`'s general searches: on the orders that workers follow, and on the placement."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.dispatch.playing import play_demands, play_pipelines
from sigmaq.scheduling.general.problem import Problem
from sigmaq.scheduling.general.ranking import LEAD, LEADS, order_by_targets
from sigmaq.scheduling.general.relaxation import QUICK_GAP, QUICK_ROUNDS, solve_relaxation
from sigmaq.scheduling.instance import Floats, Ints
from sigmaq.scheduling.labels import least
from sigmaq.scheduling.orderings import sequence_by, sequence_of
from sigmaq.scheduling.packing.packer import BudgetSpentError
from sigmaq.scheduling.packing.repacker import TRIAL_STEPS, Repacker
from sigmaq.scheduling.packing.shifting import search_shifts
from sigmaq.scheduling.search.auto import useful_steps
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.search.sampling import seeds_from
from sigmaq.scheduling.timetable import Seats, Timetable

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


def offer(best: Incumbent, problem: Problem, budget: Budget, jobs: Ints) -> float:
    """Offer what workers would make of this order, and return its objective."""
    sequence = sequence_of(problem.pinned.instance, jobs)
    if problem.demands:
        places = problem.proxy.places(sequence)
        played = play_demands(problem.instance, problem.demands, places, problem.graph)
        timetable = best.offer(sequence, *played)
    else:
        timetable = best.offer(sequence, play_pipelines(problem, sequence, None))
    budget.spend(TRIAL_STEPS + PLAY_STEPS * len(timetable.end))
    return timetable.objective(problem.instance)


def improve(
    best: Incumbent, problem: Problem, ends: Floats, budget: Budget, seed: int, offline: bool
) -> None:
    """Search from the `ends` that LP1 gives the jobs."""
    instance, random = problem.instance, np.random.default_rng(next(seeds_from(seed)))
    budget = budget.share(1, EFFORT * useful_steps(instance))
    lead = np.full(len(ends), LEAD)
    starts = [Targets(ends, lead)]
    if instance.release.any():  # LP1's ends then follow the releases, and say little of urgency
        at_once = replace(problem, instance=instance._replace(release=0 * instance.release))
        urgent = solve_relaxation(at_once, QUICK_GAP, QUICK_ROUNDS, budget.share(ORDERS_SHARE))
        starts.append(Targets(urgent.point, lead))
    share = budget.share(ORDERS_SHARE if offline else 1)
    targets = _search_targets(
        problem,
        starts,
        judge=partial(offer, best, problem, share),
        is_over=lambda: share.exhausted or best.is_optimal,
        random=random,
    )
    if not offline or best.is_optimal or budget.exhausted:
        return
    repacker = Repacker(problem, budget, best.lower_bound)
    part = SHIFTS_BEGIN if problem.demands else 1
    with suppress(BudgetSpentError):
        if best.seats:
            repacker.adopt(best.timetable, best.seats)
        repacker.settle(best.timetable)
        targets = _search_targets(
            problem,
            [targets, *starts[1:]],
            judge=lambda jobs: repacker.cost(repacker.packed(jobs)),
            is_over=lambda: budget.progress > part * PACKING_ENDS or repacker.is_optimal,
            random=random,
        )
        for each in (targets.lead, *LEADS):
            repacker.settle(repacker.packed(order_by_targets(problem, targets.end, each)))
        _search_ends(problem, repacker, budget, part, random)
        if problem.demands:
            search_shifts(problem, repacker, random)
    if placed := repacker.timetable():
        best.offer(_by_first_start(problem, *placed), *placed)


def _by_first_start(problem: Problem, timetable: Timetable, seats: Seats | None) -> Ints:
    instance = problem.pinned.instance
    if seats:
        start = least(problem.proxy.subjob[seats.place], timetable.start, len(instance.job))
    else:
        start = np.minimum.reduceat(timetable.start, instance.first_task[:-1])
    return sequence_by(instance, start)


def _search_targets(
    problem: Problem,
    starts: list[Targets],
    judge: Callable[[Ints], float],
    is_over: Callable[[], bool],
    random: np.random.Generator,
) -> Targets:
    """From the best start, change a few ends or leads at a time, and keep what does no harm."""
    targets, lowest, untried = starts[0], math.inf, starts.copy()
    while not is_over():
        trial = untried.pop() if untried else _changed(problem, targets, random)
        objective = judge(order_by_targets(problem, *trial))
        if objective <= lowest:
            targets, lowest = trial, objective
    return targets


def _changed(problem: Problem, targets: Targets, random: np.random.Generator) -> Targets:
    factor = _shaken(problem, targets.end, random)
    if random.random() < 0.5:
        return targets._replace(end=targets.end * factor)
    shaken = factor[problem.owner] != 1
    return targets._replace(lead=np.where(shaken, random.random(), targets.lead))


def _search_ends(
    problem: Problem,
    repacker: Repacker,
    budget: Budget,
    until: float,
    random: np.random.Generator,
) -> None:
    """Anneal the best packing, by justifying it to ends of which a few have been moved."""
    current = repacker.best
    while current and not repacker.is_optimal and budget.progress < until:
        bar = repacker.cost(current) * (1 + HEAT * random.random() * (1 - budget.progress / until))
        trial = repacker.justified(current, _shaken(problem, current.completion, random))
        if repacker.cost(trial) < bar * (1 + NEARLY):
            trial = repacker.justified(trial)
        if repacker.cost(trial) <= bar:
            current = trial


def _shaken(problem: Problem, end: Floats, random: np.random.Generator) -> Floats:
    """By job: 1, or a random factor for a few jobs or groups that have much at stake."""
    stake = ((problem.instance.weight * end) ** 0.7).cumsum()
    count = int((1 + problem.group_count / 30) ** random.random())
    jobs = stake.searchsorted(random.random(count) * stake[-1])
    label = problem.group if random.random() < 0.5 else problem.owner
    factor = np.ones(len(end))
    factor[label[jobs]] = random.lognormal(0.0, SHAKE, count)
    return factor[label]
