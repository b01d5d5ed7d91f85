"""Simulated annealing on one order of jobs, with each cluster treated as a single machine.

That model is exact for concurrent open shop, and close for jobs with many more tasks than machines.
A move affects only the positions that it spans, and its cost does not grow with the tasks.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.kernels.compiling import kernel
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.orderings.ordering import sequence_of
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.search.sampling import picks_by

REACH = 40  # A job moves at most this many positions at once.
TEMPERATURE = 2.0  # At first, the temperature is this times a job's cost ÷ its position.
MOST_CELLS = 4_000_000  # This limit on jobs × clusters bounds the memory used.


class _Fluid(NamedTuple):
    weight: Floats
    floor: Floats
    load: Floats  # This and `lag` have a row for each job and a column for each cluster.
    lag: Floats  # A subjob ends this long after the queue before it. With no subjob, it is -inf.
    order: Ints  # This gives the job at each position.
    queue: Floats  # This much load precedes each position, at each cluster.
    cost: Floats  # The job at each position adds this to the objective.
    shift: Floats  # The move under trial adds this to each cluster's queues that it spans.


def search_fluid(best: Incumbent, order: Ints, budget: Budget, seeds: Iterator[int]) -> None:
    """Anneal an order of jobs, and offer the result."""
    instance, measures = best.instance, best.measures
    shape = jobs, clusters = len(order), len(instance.first_machine) - 1
    if jobs * clusters > min(MOST_CELLS, budget.steps_left):
        return
    load, lag, queue = np.zeros(shape), np.full(shape, -np.inf), np.zeros((jobs + 1, clusters))
    load[instance.job, instance.cluster] = measures.load
    # LP1 makes the same estimate.
    lag[instance.job, instance.cluster] = (measures.load + measures.solo) / 2
    owner = np.arange(clusters).repeat(np.diff(instance.first_machine))
    power = np.bincount(owner, instance.speed)[owner]
    queue[0] = np.bincount(owner, instance.free_at * instance.speed / power, clusters)
    fluid = _Fluid(
        weight=instance.weight,
        floor=measures.floor,
        load=load,
        lag=lag,
        order=order.copy(),
        queue=queue,
        cost=np.zeros(jobs),
        shift=queue[0] * 0,
    )
    _recompute(fluid, 0, jobs - 1)
    picks = picks_by(np.sqrt(fluid.cost))
    while not budget.exhausted:
        relative_temperature = TEMPERATURE * max(1 - 1.03 * budget.progress, 0.0) ** 2
        budget.spend(_anneal(fluid, picks, budget.piece(), relative_temperature, next(seeds)))
    best.offer(sequence_of(instance, fluid.order))


@kernel
def _anneal(fluid: _Fluid, picks: Ints, steps: int, relative_temperature: float, seed: int) -> int:
    """Try moves from the positions in `picks`, and return the steps spent."""
    np.random.seed(seed)
    jobs, clusters = fluid.load.shape
    spent = 0
    while spent < steps:
        source, draw = picks[int(np.random.random() * len(picks))], np.random.random()
        distance = 1 + int(REACH * draw * draw * draw)
        kind = int(np.random.random() * 4)
        target = source + distance if kind & 1 else source - distance
        spent += 3
        if not 0 <= target < jobs:
            continue
        spent += (distance + 1) * (clusters + 4) // 16
        first, last = min(source, target), max(source, target)
        sinks, rises = kind != 0, kind != 1
        stake = min(fluid.cost[first] / (first + 1), fluid.cost[last] / (last + 1))
        allowed = -relative_temperature * stake * math.log(1 - np.random.random())
        if _loss(fluid, first, last, sinks, rises) < allowed:
            _rearrange(fluid.order, first, last, sinks, rises)
            _recompute(fluid, first, last)
    return spent


@kernel
def _loss(fluid: _Fluid, first: int, last: int, sinks: bool, rises: bool) -> float:
    """Return the objective's rise if `first` moves to `last`, `last` moves to `first`, or both."""
    sinker, riser, loss = fluid.order[first], fluid.order[last], 0.0
    clusters = len(fluid.shift)
    for cluster in range(clusters):
        fluid.shift[cluster] = (
            rises * fluid.load[riser, cluster] - sinks * fluid.load[sinker, cluster]
        )
    for position in range(first + sinks, last + 1 - rises):
        job = fluid.order[position]
        end = fluid.floor[job]
        for cluster in range(clusters):
            queue = fluid.queue[position, cluster] + fluid.shift[cluster]
            end = max(end, queue + fluid.lag[job, cluster])
        loss += fluid.weight[job] * end - fluid.cost[position]
    if rises:
        loss += _cost(fluid, riser, first) - fluid.cost[last]
    if sinks:
        end = fluid.floor[sinker]
        for cluster in range(clusters):
            queue = fluid.queue[last + 1, cluster] - fluid.load[sinker, cluster]
            end = max(end, queue + fluid.lag[sinker, cluster])
        loss += fluid.weight[sinker] * end - fluid.cost[first]
    return loss


@kernel
def _cost(fluid: _Fluid, job: int, position: int) -> float:
    end = fluid.floor[job]
    for cluster in range(len(fluid.shift)):
        end = max(end, fluid.queue[position, cluster] + fluid.lag[job, cluster])
    return float(fluid.weight[job] * end)


@kernel
def _rearrange(order: Ints, first: int, last: int, sinks: bool, rises: bool) -> None:
    sinker, riser = order[first], order[last]
    if not rises:
        for position in range(first, last):
            order[position] = order[position + 1]
    if not sinks:
        for position in range(last, first, -1):
            order[position] = order[position - 1]
    if rises:
        order[first] = riser
    if sinks:
        order[last] = sinker


@kernel
def _recompute(fluid: _Fluid, first: int, last: int) -> None:
    for position in range(first, last + 1):
        job = fluid.order[position]
        fluid.cost[position] = _cost(fluid, job, position)
        for cluster in range(len(fluid.shift)):
            queue = fluid.queue[position, cluster] + fluid.load[job, cluster]
            fluid.queue[position + 1, cluster] = queue
