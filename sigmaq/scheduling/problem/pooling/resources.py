"""The resources that tasks compete for: CPUs, memory and GPUs, each in units of several sizes.

Large units reveal waste that small ones miss: a host of 4 machines has one unit of 3, not 1⅓.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from sigmaq.dispatch.demands import Demands
from sigmaq.kernels.arrays import Floats, Ints, totals
from sigmaq.scheduling.problem.pooling.machines import Machines

UNITS_TRIED, UNITS_KEPT = 32, 3  # These limits apply to each resource, besides its smallest unit.


class Resource(NamedTuple):
    area: Floats  # A subjob's area is its work times the units that each task holds.
    power: Floats  # Each cluster completes at most this much area in a second.


def resources(
    demands: Demands, machines: Machines, work: Floats, clusters: int
) -> Iterator[Resource]:
    """Yield each resource in its smallest unit, and in the larger units that reveal waste."""

    def counted(size: Ints, power_of: Callable[[int], Floats], unit: int) -> Resource:
        return Resource(size // unit * work, totals(machines.cluster, power_of(unit), clusters))

    kinds = [(demands.cpus, partial(_cpu_power, machines))]
    for size, held in ((demands.memory, demands.host_memory), (demands.gpus, demands.host_gpus)):
        if size.any() and np.isfinite(held).any():
            kinds.append((size, partial(_shared_power, machines, demands.cpus, size, held)))
    for size, power_of in kinds:
        smallest = int(np.gcd.reduce(size))
        basic = counted(size, power_of, smallest)
        yield basic
        tried = {unit: counted(size, power_of, unit) for unit in _commonest(size, work)}
        wasteful = [
            resource
            for unit, resource in tried.items()
            if (unit * resource.power < 0.99 * smallest * basic.power).any()
            and resource.power.any()
        ]
        wasteful.sort(key=lambda resource: -resource.area.sum() / resource.power.sum())
        yield from wasteful[:UNITS_KEPT]


def _commonest(size: Ints, work: Floats) -> list[int]:
    sizes, which = np.unique(size, return_inverse=True)
    chosen = sizes[(-sizes * np.bincount(which, work)).argsort(kind="stable")[:UNITS_TRIED]]
    return list(chosen[chosen > 0].tolist())


def _cpu_power(machines: Machines, unit: int) -> Floats:
    """Return each machine's power. A host's n-th unit has the speed of its rank n × unit."""
    return np.where(machines.rank % unit == 0, machines.speed, 0.0)


def _shared_power(
    machines: Machines, cpus: Ints, size: Ints, capacity: Floats | Ints, unit: int
) -> Floats:
    """Return each machine's power, if a host's memory or GPUs go to its fastest machines."""
    each = float((size // unit / cpus).max())
    left = np.floor(capacity / unit)[machines.host] - (machines.rank - 1) * each
    power: Floats = left.clip(0.0, each) * machines.speed
    return power
