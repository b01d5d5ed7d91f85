"""LP1's constraints on sets of subjobs, and the paper's oracle for finding a violated one."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.measures import Measures


class Chain(NamedTuple):
    """One cluster's constraints on the prefixes of an order: Σ load × completion ≥ needed."""

    subjobs: Ints
    needed: Floats  # by prefix
    given: Floats  # by prefix: the left-hand side at the point examined


def chains(instance: Instance, measures: Measures, point: Floats) -> Iterator[Chain]:
    """For each cluster with work, a chain that holds its most violated constraint."""
    completion = point[instance.job]
    sequence = np.lexsort((completion - measures.solo / 2, instance.cluster))
    for first, last in pairwise(measures.first_member.tolist()):
        subjobs = sequence[first:last]
        subjobs = subjobs[measures.load[subjobs] > 0]
        if len(subjobs):
            load = measures.load[subjobs]
            needed = (load.cumsum() ** 2 + (load * measures.solo[subjobs]).cumsum()) / 2
            yield Chain(subjobs, needed, (load * completion[subjobs]).cumsum())


def shortfall(chain: Chain) -> Floats:
    """By prefix: the factor by which the point would have to grow to meet the constraint."""
    ones = np.ones_like(chain.needed)
    return np.divide(chain.needed, chain.given, out=ones, where=chain.given > 0)


def made_feasible(instance: Instance, measures: Measures, point: Floats) -> Floats:
    """The point, stretched just enough to undo what a solver's tolerance let through."""
    point = np.maximum(point, measures.floor)
    while True:
        found = chains(instance, measures, point)
        factor = max((shortfall(chain).max() for chain in found), default=1.0)
        if factor <= 1 + 1e-12:
            return point
        point = point * factor
