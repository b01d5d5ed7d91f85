"""A snapshot's pending tasks as they are, where some are movable or wide."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.hosts import Reach
from sigmaq.dispatch.demands import Demands
from sigmaq.kernels.arrays import Floats, Ints, spans
from sigmaq.scheduling.placement.dispatching import DispatchSimulation, RunningUse
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.proxy import Proxy, proxy_of


class Listed(NamedTuple):
    """A list of clusters for each subjob. Subjob `i` has `cluster[first[i]:first[i + 1]]`."""

    first: Ints
    cluster: Ints

    def of(self, subjobs: Ints) -> "Listed":
        sizes = self.first[subjobs + 1] - self.first[subjobs]
        return Listed(np.append(0, sizes.cumsum()), self.cluster[spans(self.first, subjobs)])


@dataclass(frozen=True, eq=False)
class Shaped:
    """The sites, shapes and hosts that a snapshot needs when tasks are movable or wide."""

    instance: Instance
    demands: Demands  # with only the sites that can run each subjob now
    held: RunningUse
    unusable: Listed  # the other sites that subjobs allow, as numbered in the fleet
    aged_since: Floats  # by subjob: when it was submitted, if it has been passed for too long

    @cached_property
    def proxy(self) -> Proxy:
        return proxy_of(self.instance, self.demands)

    @cached_property
    def simulation(self) -> DispatchSimulation:
        return DispatchSimulation(self.instance, self.demands, self.held)

    @cached_property
    def place_subjob(self) -> Ints:
        return self.demands.place_subjob

    @property
    def aged(self) -> NDArray[np.bool_]:
        return self.aged_since < np.inf


def listed(lists: list[list[int]]) -> Listed:
    first = np.cumsum([0, *map(len, lists)])
    return Listed(first, np.fromiter(chain.from_iterable(lists), np.int64))


def shapes_of(reaches: list[Reach]) -> Ints:
    """Return three rows, of CPUs, memory and GPUs, with a column for each reach."""
    cells = np.fromiter(chain.from_iterable(reach.shape for reach in reaches), np.int64)
    return cells.reshape(-1, 3).T
