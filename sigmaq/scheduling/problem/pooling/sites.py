"""The sets of clusters that may be bottlenecks for movable tasks, and so are worth pooling."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.dispatch.demands import Demands
from sigmaq.kernels.arrays import Floats, Ints, spans

MOST_WRITTEN = 200  # Of the sets that subjobs name, this many with the most work are tried.

Mask = NDArray[np.bool_]


class SiteSets(NamedTuple):
    """The distinct sets of sites that subjobs have."""

    of_subjob: Ints
    first: Ints  # Each set's span of `cluster` begins here.
    cluster: Ints

    @property
    def sizes(self) -> Ints:
        return np.diff(self.first)

    def within(self, clusters: Mask) -> Mask:
        """Return whether each set has only these clusters."""
        return np.logical_and.reduceat(clusters[self.cluster], self.first[:-1])

    def total(self, by_cluster: Floats) -> Floats:
        return np.add.reduceat(by_cluster[self.cluster], self.first[:-1])


def site_sets(demands: Demands, clusters: int) -> SiteSets:
    # Sums of random 64-bit keys tell sets apart, at any number of clusters.
    keys = np.random.default_rng(0).integers(2**64, size=clusters, dtype=np.uint64)
    sums = np.add.reduceat(keys[demands.site], demands.first_site[:-1])
    _, example, of_subjob = np.unique(sums, return_index=True, return_inverse=True)
    first = np.append(0, np.diff(demands.first_site)[example].cumsum())
    return SiteSets(of_subjob, first, demands.site[spans(demands.first_site, example)])


def unions(sets: SiteSets, area: Floats, power: Floats) -> list[Mask]:
    """Return possible bottlenecks, given each set's `area` of work and each cluster's `power`."""
    movable = (sets.sizes > 1) & (area > 0)
    found = []
    for number in (-area * movable).argsort(kind="stable")[: min(movable.sum(), MOST_WRITTEN)]:
        found.append(np.zeros(len(power), bool))
        found[-1][sets.cluster[sets.first[number] : sets.first[number + 1]]] = True
    for component in _components(sets, movable, len(power)):
        found += _ever_busier(sets, area, power, component)
    return list({clusters.tobytes(): clusters for clusters in found}.values())


def _components(sets: SiteSets, movable: Mask, clusters: int) -> list[Mask]:
    """Return the groups of clusters between which work can move."""
    label, joins = np.arange(clusters), movable.repeat(sets.sizes)
    while True:
        least = np.minimum.reduceat(label[sets.cluster], sets.first[:-1]).repeat(sets.sizes)
        if (least == label[sets.cluster])[joins].all():
            return [label == each for each in np.unique(least[joins])]
        np.minimum.at(label, sets.cluster[joins], least[joins])
        label = label[label]


def _ever_busier(sets: SiteSets, area: Floats, power: Floats, clusters: Mask) -> Iterator[Mask]:
    """Yield the clusters, and then smaller sets, by dropping the least loaded clusters."""
    sizes = sets.sizes
    while ((confined := area * sets.within(clusters))[sizes > 1]).any():
        yield clusters
        members = clusters.nonzero()[0]
        reach = np.bincount(sets.cluster, confined.repeat(sizes), len(power))[members]
        idlest = members[(reach / np.maximum(power[members], 1e-300)).argsort(kind="stable")]
        clusters = clusters.copy()
        clusters[idlest[: 1 + len(members) // 16]] = False
