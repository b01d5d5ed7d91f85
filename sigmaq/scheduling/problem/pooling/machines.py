"""The least time that a movable or wide subjob needs, when it has its sites to itself."""

from typing import NamedTuple

import numpy as np

from sigmaq.dispatch.demands import Demands
from sigmaq.kernels.arrays import Floats, Ints, least
from sigmaq.kernels.compiling import kernel
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import NEGLIGIBLE


class Machines(NamedTuple):
    """The machines of all clusters, fastest first."""

    speed: Floats
    free_at: Floats
    cluster: Ints
    host: Ints
    rank: Ints  # The fastest machine of each host has rank 1.


class Times(NamedTuple):
    """Each array has an entry for each subjob."""

    opens: Floats  # None of the subjob's tasks can start sooner.
    alone: Floats  # The subjob needs at least this long from its start to its end.
    solo: Floats  # The subjob ends at least half this long after the mean time of its work.


def ranked_machines(instance: Instance, demands: Demands) -> Machines:
    fastest = (-instance.speed).argsort(kind="stable")
    host = demands.host[fastest]
    by_host = host.argsort(kind="stable")
    rank = np.empty_like(host)
    rank[by_host] = np.arange(1, len(host) + 1) - host[by_host].searchsorted(host[by_host])
    cluster = instance.first_machine.searchsorted(fastest, side="right") - 1
    return Machines(instance.speed[fastest], instance.free_at[fastest], cluster, host, rank)


def least_times(instance: Instance, demands: Demands, machines: Machines, site_set: Ints) -> Times:
    """Compute the times. Subjobs that have the same sites have the same `site_set`."""
    clusters, subjobs = len(instance.first_machine) - 1, len(instance.job)
    first_free = least(machines.cluster, machines.free_at, clusters)
    opens = np.minimum.reduceat(first_free[demands.site], demands.first_site[:-1])
    times = Times(np.maximum(instance.release, opens), np.zeros(subjobs), np.zeros(subjobs))
    kinds = np.stack([demands.gpus, demands.memory, demands.cpus, site_set])
    order = np.lexsort((-np.diff(instance.first_task), *kinds))
    is_new = np.count_nonzero(np.diff(kinds[:, order], prepend=-1), axis=0)
    allowed, power = np.full(clusters, -1), np.empty(len(machines.speed))
    _least_times(instance, demands, machines, order, is_new, allowed, power, times)
    return times


@kernel
def _least_times(
    instance: Instance,
    demands: Demands,
    machines: Machines,
    order: Ints,
    is_new: Ints,
    allowed: Ints,
    power: Floats,
    out: Times,
) -> None:
    """In `order`, each run of one shape and set of sites begins with its largest subjob."""
    slots = 0
    for place, subjob in enumerate(order):
        first, end = instance.first_task[subjob], instance.first_task[subjob + 1]
        if is_new[place]:
            slots = _find_slots(demands, machines, subjob, end - first, allowed, power)
        work = squares = 0.0
        for task in range(first, end):
            work += instance.duration[task]
            squares += instance.duration[task] ** 2
        if slots and work > NEGLIGIBLE:
            spread = work / power[min(slots, end - first) - 1]
            out.solo[subjob] = max(spread, squares / work / power[0])
            out.alone[subjob] = max(
                spread, _in_a_row(instance.duration, first, end, slots) / power[0]
            )


@kernel
def _find_slots(
    demands: Demands, machines: Machines, subjob: int, most: int, allowed: Ints, power: Floats
) -> int:
    """Return how many of the subjob's tasks can run at once.

    `power[i]` becomes the greatest total speed of i + 1 such tasks. The n-th fastest task on a host
    is no faster than the host's machine of rank n × cpus.
    """
    for entry in range(demands.first_site[subjob], demands.first_site[subjob + 1]):
        allowed[demands.site[entry]] = subjob
    slots, total = 0, 0.0
    for machine in range(len(machines.speed)):
        if allowed[machines.cluster[machine]] != subjob:
            continue
        host = machines.host[machine]
        tasks, spare = divmod(machines.rank[machine], demands.cpus[subjob])
        if (
            not spare
            and tasks * demands.memory[subjob] <= demands.host_memory[host]
            and tasks * demands.gpus[subjob] <= demands.host_gpus[host]
        ):
            total += machines.speed[machine]
            power[slots] = total
            slots += 1
            if slots == most:
                break
    return slots


@kernel
def _in_a_row(duration: Floats, first: int, end: int, slots: int) -> float:
    """Return work that must run serially: n + 1 of the longest n × slots + 1 tasks do."""
    most = duration[first]
    rounds = (end - first - 1) // slots
    for count in (min(rounds, 1), rounds):
        last, work = first + count * slots, 0.0
        for task in range(last - count, last + 1):
            work += duration[task]
        most = max(most, work)
    return float(most)
