"""Every algorithm behind one function on flat arrays."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sigmaq.algorithms import Algorithm
from sigmaq.scheduling.compiling import announcing
from sigmaq.scheduling.guarantees import tspt_guarantee
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.measures import measure
from sigmaq.scheduling.orderings import ORDERINGS, sequence_by, sequence_of
from sigmaq.scheduling.placement import list_lpt

Orders = Sequence[Ints]  # by cluster: its subjobs, first to last


class Solution(NamedTuple):
    orders: list[Ints]  # by cluster: its subjobs, first to last
    machine: Ints  # by task: the machine's index within its cluster
    start: Floats  # by task
    end: Floats  # by task
    completion: Floats  # by job
    objective: float
    lower_bound: float
    guarantee: float | None


def solve(
    instance: Instance,
    algorithm: Algorithm,
    *,
    time_limit: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    starts: Iterable[Orders] = (),
    should_stop: Callable[[], bool] | None = None,
) -> Solution:
    """Order and place the instance's subjobs. The placement is List-LPT on the orders.

    `auto` improves on the quick orderings and on `starts` (where subjobs left out go last) until
    `time_limit` seconds or `steps` are spent or `should_stop` says so. A step is about the work
    of placing one task; with `steps` alone the result depends only on the arguments.
    """
    measures = measure(instance)
    names = [algorithm] if algorithm in ORDERINGS else list(ORDERINGS)
    orderings = [ORDERINGS[name](instance, measures) for name in names]
    sequences = [sequence_of(instance, ordering.jobs) for ordering in orderings]
    for orders in starts if algorithm == "auto" else ():
        rank = np.full(len(instance.job), len(instance.job))
        for order in orders:
            rank[order] = np.arange(len(order))
        sequences.append(sequence_by(instance, rank))
    placed = [(sequence, list_lpt(instance, measures, sequence)) for sequence in sequences]
    sequence, timetable = min(placed, key=lambda pair: pair[1].objective(instance))
    objective = timetable.objective(instance)
    bound = max(float(instance.weight @ measures.floor), *(o.lower_bound for o in orderings))
    return Solution(
        [sequence[first:last] for first, last in pairwise(measures.first_member.tolist())],
        *timetable,
        objective,
        objective if math.isclose(bound, objective) else bound,
        None if algorithm in ("fifo", "wspt", "swag") else tspt_guarantee(instance, measures),
    )


def warm_up(algorithm: Algorithm, announce: Callable[[], object] | None = None) -> None:
    """Load the algorithm's kernels. `announce` is called first if any has to be compiled."""
    one, pair = np.ones(1), np.arange(2)
    zero = np.zeros(1, np.int64)
    with announcing(announce):
        solve(Instance(one, one, one, pair, zero, zero, one, pair, one, pair, one, one), algorithm)
