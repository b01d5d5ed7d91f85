"""The modes in which each subjob's tasks can run, for the packer.

A *resource* is a host's memory, its GPUs, or one *tier* of its equally fast machines. A *mode* is a
choice of machines on one host, and makes a *request* of each tier that it uses. A *place* is a
subjob at one of its sites.
"""

from typing import NamedTuple

import numpy as np

from sigmaq.dispatch.demands import Demands
from sigmaq.kernels.arrays import Floats, Ints, spans, totals
from sigmaq.scheduling.problem.instance import Instance, whole_clusters, work_of

_UNLIMITED = 2**62  # A host with no limit on memory gets this many MiB.


class Modes(NamedTuple):
    """Places and modes are listed in order of preference, which decides ties."""

    first_place: Ints  # This and the next two arrays have an entry for each subjob.
    memory: Ints
    gpus: Ints
    place: Ints  # Each place is this entry of `Demands.site`.
    first_mode: Ints  # Each place has the modes from `first_mode` up to `end_mode`.
    end_mode: Ints
    speed: Floats  # Each mode has the speed of its slowest machine.
    memory_resource: Ints  # This is the memory of each mode's host. The next resource is its GPUs.
    first_request: Ints  # Each mode's span of requests begins here.
    tier: Ints  # Each request is for `machines` machines of this tier.
    machines: Ints
    size: Ints  # Each resource has this capacity. The tiers come first.


class Tiers(NamedTuple):
    """The machines, host by host and fastest first."""

    first: Ints  # Each tier's machines begin here. The other arrays have an entry for each machine.
    number: Ints  # This is the machine's index within its cluster.
    cluster: Ints
    host: Ints
    speed: Floats
    tier: Ints


def modes_of(instance: Instance, demands: Demands | None) -> tuple[Modes, Tiers]:
    demands = _by_whole_clusters(instance, demands)
    tiers, owner = _tiers(instance, demands), demands.place_subjob
    clusters = len(instance.first_machine) - 1
    cpus, start = _windows(tiers, demands, clusters)
    host, last = tiers.host[start], start + cpus - 1
    # Preferring the smallest host that fits leaves the others for tasks that need them.
    plainness = np.bincount(tiers.host), demands.host_memory, demands.host_gpus
    kind = cpus * clusters + tiers.cluster[start]
    order = np.lexsort((*(key[host] for key in plainness), -tiers.speed[last], kind))
    kind, host, start, last = kind[order], host[order], start[order], last[order]

    requests = tiers.tier[last] - tiers.tier[start] + 1
    first_request, mode = np.append(0, requests.cumsum()), np.arange(len(kind)).repeat(requests)
    tier = tiers.tier[start[mode]] + np.arange(len(mode)) - first_request[mode]
    requested_to = np.minimum(tiers.first[tier + 1], last[mode] + 1)

    place = np.lexsort((_pressure(instance, demands)[demands.site], owner))
    wanted = demands.cpus[owner] * clusters + demands.site[place]
    held = np.column_stack([np.minimum(demands.host_memory, _UNLIMITED), demands.host_gpus])
    shared = held.ravel() if demands.memory.any() or demands.gpus.any() else np.empty(0)
    modes = Modes(
        first_place=demands.first_site,
        memory=demands.memory,
        gpus=demands.gpus,
        place=place,
        first_mode=kind.searchsorted(wanted),
        end_mode=kind.searchsorted(wanted, side="right"),
        speed=tiers.speed[last],
        memory_resource=len(tiers.first) - 1 + 2 * host,
        first_request=first_request,
        tier=tier,
        machines=requested_to - np.maximum(tiers.first[tier], start[mode]),
        size=np.append(np.diff(tiers.first), shared).astype(np.int64),
    )
    return modes, tiers


def tiers_held(modes: Modes, mode: Ints) -> Ints:
    """Return the tier of each machine that these modes use, one mode after another."""
    requests = spans(modes.first_request, mode)
    return modes.tier[requests].repeat(modes.machines[requests])


def _by_whole_clusters(instance: Instance, demands: Demands | None) -> Demands:
    """Treat each cluster as one host, unless some task is wide."""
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
    """Return the width and first machine of each run of a host's machines that is worth trying.

    Such a run begins or ends with a tier, or is one of the runs that fill the host side by side.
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
    """Return each cluster's load, if each subjob were spread evenly over its sites."""
    area = work_of(instance) * demands.cpus
    part = (area / np.diff(demands.first_site))[demands.place_subjob]
    power = np.add.reduceat(instance.speed, instance.first_machine[:-1])
    return totals(demands.site, part, len(power)) / power
