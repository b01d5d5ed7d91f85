"""Oracle-LP1, from section 2.3 of the paper (Definition 4, Lemma 5).

LP1 has a constraint (1A) for every set of a cluster's subjobs. If the subjobs are sorted by
completion − solo time ÷ 2, the most violated set is a prefix, so only prefixes need checking.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures


class Chain(NamedTuple):
    """One cluster's constraints on the prefixes of an order: Σ load × completion ≥ needed."""

    subjobs: Ints
    needed: Floats  # Each prefix's constraint has this right-hand side.
    given: Floats  # Each prefix's left-hand side has this value at the point examined.


def chains(instance: Instance, measures: Measures, point: Floats) -> Iterator[Chain]:
    """Yield, for each cluster with work, a chain that holds its most violated constraint."""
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
    """Return, for each prefix, the factor by which the point must grow to be feasible."""
    ones = np.ones_like(chain.needed)
    return np.divide(chain.needed, chain.given, out=ones, where=chain.given > 0)


def made_feasible(instance: Instance, measures: Measures, point: Floats) -> Floats:
    """Scale the point up just enough to remove violations within a solver's tolerance."""
    point = np.maximum(point, measures.floor)
    while True:
        found = chains(instance, measures, point)
        factor = max((shortfall(chain).max() for chain in found), default=1.0)
        if factor <= 1 + 1e-12:
            return point
        point = point * factor
