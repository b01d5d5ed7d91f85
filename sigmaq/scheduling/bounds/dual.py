"""LP1 for large instances, solved approximately by multiplicative updates on its dual.

Each job's weight is split between its subjobs and its floor. For any split, Smith's rule solves
each cluster alone, and the sum is a lower bound. Any average of those solutions is feasible, which
gives an upper bound. Weight shifts towards whatever delays each job, until the bounds meet.
"""

import math
from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.kernels.compiling import kernel
from sigmaq.scheduling.bounds.bracket import Bracket
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures

ROUND_STEPS = 1_500  # A round costs this many steps, besides those for its subjobs.
LEAST_SCORE = -600.0  # Scores are kept above this, so that `exp` does not underflow.


class _Split(NamedTuple):
    score: Floats  # A subjob's score is the logarithm of its share, plus a constant.
    floor_score: Floats  # Each job's floor has a score too.
    share: Floats  # Each subjob has this much of its job's weight.
    floor_share: Floats  # Each job's floor has the rest.
    mean_end: Floats  # This is the running average of each subjob's end under Smith's rule.
    point: Floats  # These completion times, one for each job, are feasible.


def solve_dual(
    instance: Instance, measures: Measures, lower: float, gap: float, rounds: int, budget: Budget
) -> Bracket:
    """Narrow the bracket to `gap`, from a known `lower` bound. One round is always made."""
    jobs, subjobs = len(instance.weight), len(instance.job)
    tiny = np.finfo(float).tiny
    split = _Split(
        score=np.log(measures.solo + tiny),
        floor_score=np.log(measures.floor + tiny),
        share=np.zeros(subjobs),
        floor_share=np.zeros(jobs),
        mean_end=np.zeros(subjobs),
        point=np.zeros(jobs),
    )
    _reweigh(instance, measures, split, np.zeros(subjobs), 0.0, 0.0)
    best = Bracket(lower, math.inf, split.point)
    for count in range(1, rounds + 1):
        value, ends = smith(instance, measures, split.share)
        value += float((split.floor_share * measures.floor).sum())
        upper = _reweigh(instance, measures, split, ends, 4 / (count + 3), 2 / math.sqrt(count))
        best = best.tightened(Bracket(value, upper, split.point.copy()))
        budget.spend(ROUND_STEPS + 3 * subjobs)
        if best.gap <= gap or budget.exhausted:
            break
    return best


def smith(instance: Instance, measures: Measures, share: Floats) -> tuple[float, Floats]:
    """Return the least Σ share × end that constraints (1A) allow, and each subjob's end in it."""
    key, ends = np.empty_like(share), np.empty_like(share)
    _smith_keys(measures.load, share, key)
    queues = np.zeros(len(instance.first_machine))
    return _smith(instance, measures, share, key.argsort(), queues, ends), ends


@kernel
def _smith_keys(load: Floats, share: Floats, key: Floats) -> None:
    for subjob in range(len(load)):
        key[subjob] = -share[subjob] / load[subjob] if load[subjob] > 0 else -np.inf


@kernel
def _smith(
    instance: Instance, measures: Measures, share: Floats, order: Ints, queues: Floats, ends: Floats
) -> float:
    value = 0.0
    for position in range(len(order)):
        subjob = order[position]
        cluster, load = instance.cluster[subjob], measures.load[subjob]
        ends[subjob] = queues[cluster] + (load + measures.solo[subjob]) / 2 if load > 0 else 0.0
        queues[cluster] += load
        value += share[subjob] * ends[subjob]
    return value


@kernel
def _reweigh(
    instance: Instance, measures: Measures, split: _Split, ends: Floats, blend: float, step: float
) -> float:
    """Blend `ends` into the feasible point and update the split. Return the point's value."""
    value = 0.0
    for job in range(len(instance.weight)):
        first, last = instance.first_subjob[job], instance.first_subjob[job + 1]
        end = measures.floor[job]
        for subjob in range(first, last):
            split.mean_end[subjob] += blend * (ends[subjob] - split.mean_end[subjob])
            end = max(end, split.mean_end[subjob])
        split.point[job] = end
        value += instance.weight[job] * end
        if end == 0:
            continue
        top = floor_score = split.floor_score[job] + step * (measures.floor[job] / end)
        for subjob in range(first, last):
            split.score[subjob] += step * (ends[subjob] / end)
            top = max(top, split.score[subjob])
        split.floor_score[job] = floor_score - top
        total = floor_share = math.exp(max(floor_score - top, LEAST_SCORE))
        for subjob in range(first, last):
            split.score[subjob] -= top
            split.share[subjob] = math.exp(max(split.score[subjob], LEAST_SCORE))
            total += split.share[subjob]
        split.floor_share[job] = floor_share * (instance.weight[job] / total)
        for subjob in range(first, last):
            split.share[subjob] *= instance.weight[job] / total
    return value
