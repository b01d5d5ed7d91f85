"""The ways in which each subjob's tasks can run, as claims on lanes.

A lane is a stock of which only the amount free at each time matters: a *tier* of equally fast
machines, or one host's memory or GPUs. A way is a choice of machines on one host.
"""

from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.demands import Demands, whole_clusters
from sigmaq.scheduling.instance import Floats, Instance, Ints, spans, work_of
from sigmaq.scheduling.labels import totals

_UNLIMITED = 2**62  # MiB, for a host with no limit on memory


class Ways(NamedTuple):
    """A place is a subjob at one of its sites. Among equals, the first place and way are best."""

    first_place: Ints  # by subjob
    memory: Ints  # by subjob
    gpus: Ints  # by subjob
    place: Ints  # by place: its entry in `Demands.site`
    first_way: Ints  # by place
    end_way: Ints  # by place
    speed: Floats  # by way: that of its slowest machine
    host: Ints  # by way
    memory_lane: Ints  # by way; the next lane is that host's GPUs
    first_claim: Ints  # by way
    tier: Ints  # by claim
    machines: Ints  # by claim
    size: Ints  # by lane; the tiers come first


class Tiers(NamedTuple):
    """The machines lie host by host, fastest first."""

    first: Ints  # by tier: its machines
    number: Ints  # by machine: its index within its cluster
    cluster: Ints  # by machine
    host: Ints  # by machine
    speed: Floats  # by machine
    tier: Ints  # by machine


def ways_of(instance: Instance, demands: Demands | None) -> tuple[Ways, Tiers]:
    demands = _by_whole_clusters(instance, demands)
    tiers, owner = _tiers(instance, demands), demands.place_subjob
    clusters = len(instance.first_machine) - 1
    cpus, start = _windows(tiers, demands, clusters)
    host, last = tiers.host[start], start + cpus - 1
    # The plainest host that will do leaves the others for tasks that need them.
    plainness = np.bincount(tiers.host), demands.host_memory, demands.host_gpus
    kind = cpus * clusters + tiers.cluster[start]
    order = np.lexsort((*(key[host] for key in plainness), -tiers.speed[last], kind))
    kind, host, start, last = kind[order], host[order], start[order], last[order]

    claims = tiers.tier[last] - tiers.tier[start] + 1
    first_claim, way = np.append(0, claims.cumsum()), np.arange(len(kind)).repeat(claims)
    tier = tiers.tier[start[way]] + np.arange(len(way)) - first_claim[way]
    claimed_to = np.minimum(tiers.first[tier + 1], last[way] + 1)

    place = np.lexsort((_pressure(instance, demands)[demands.site], owner))
    wanted = demands.cpus[owner] * clusters + demands.site[place]
    held = np.column_stack([np.minimum(demands.host_memory, _UNLIMITED), demands.host_gpus])
    shared = held.ravel() if demands.memory.any() or demands.gpus.any() else np.empty(0)
    ways = Ways(
        first_place=demands.first_site,
        memory=demands.memory,
        gpus=demands.gpus,
        place=place,
        first_way=kind.searchsorted(wanted),
        end_way=kind.searchsorted(wanted, side="right"),
        speed=tiers.speed[last],
        host=host,
        memory_lane=len(tiers.first) - 1 + 2 * host,
        first_claim=first_claim,
        tier=tier,
        machines=claimed_to - np.maximum(tiers.first[tier], start[way]),
        size=np.append(np.diff(tiers.first), shared).astype(np.int64),
    )
    return ways, tiers


def tiers_held(ways: Ways, way: Ints) -> Ints:
    """The tier of each machine of these ways, way by way."""
    claims = spans(ways.first_claim, way)
    return ways.tier[claims].repeat(ways.machines[claims])


def _by_whole_clusters(instance: Instance, demands: Demands | None) -> Demands:
    """Unless a task is wide, hosts do not matter, and each cluster can be taken for one."""
    if demands and demands.wide.any():
        return demands
    plain = whole_clusters(instance)
    return plain._replace(first_site=demands.first_site, site=demands.site) if demands else plain


def _tiers(instance: Instance, demands: Demands) -> Tiers:
    fastest = np.lexsort((-instance.speed, demands.host))
    host, speed = demands.host[fastest], instance.speed[fastest]
    opens = (np.diff(host, prepend=-1) != 0) | (np.diff(speed, prepend=0) != 0)
    cluster = instance.first_machine.searchsorted(fastest, side="right") - 1
    return Tiers(
        first=np.append(opens.nonzero()[0], len(host)),
        number=fastest - instance.first_machine[cluster],
        cluster=cluster,
        host=host,
        speed=speed,
        tier=opens.cumsum() - 1,
    )


def _windows(tiers: Tiers, demands: Demands, clusters: int) -> tuple[Ints, Ints]:
    """The width and first machine of each run of a host's machines that is worth trying.

    Those begin or end with a tier, or are among the runs that fill the host side by side.
    """
    wanted = np.unique(demands.cpus[demands.place_subjob] * clusters + demands.site)
    host_first = tiers.host.searchsorted(tiers.host)
    host_end = tiers.host.searchsorted(tiers.host, side="right")
    widths, found = np.unique(demands.cpus), []
    for cpus in widths:
        sites = wanted[wanted // clusters == cpus] % clusters
        start = np.isin(tiers.cluster, sites).nonzero()[0]
        start = start[start + cpus <= host_end[start]]
        head, tail = tiers.tier[start], tiers.tier[start + cpus - 1]
        aligned = (tiers.first[tail + 1] == start + cpus) | (
            (start - host_first[start]) % cpus == 0
        )
        found.append(start[(tiers.first[head] == start) | (aligned & (head != tail))])
    return widths.repeat(list(map(len, found))), np.concatenate(found)


def _pressure(instance: Instance, demands: Demands) -> Floats:
    """By cluster: its load, if each subjob were spread evenly over its sites."""
    area = work_of(instance) * demands.cpus
    part = (area / np.diff(demands.first_site))[demands.place_subjob]
    power = np.add.reduceat(instance.speed, instance.first_machine[:-1])
    return totals(demands.site, part, len(power)) / power
