"""The workers of an embedded stack: one for each host of its clusters."""

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, count, islice
from typing import NamedTuple

from sigmaq.errors import InputError
from sigmaq.model import Cluster, Host
from sigmaq.model.cluster import hosts_in, kinds_of_host
from sigmaq.text.memory import spell_memory
from sigmaq_cli.allocation.gpus import visible_devices
from sigmaq_cli.allocation.memory import own_memory
from sigmaq_cli.stack.supervisor import SIGMAQ, Service
from sigmaq_workers.gpu_variables import narrowed_to

_WORKER_MEMORY = 50  # A worker process takes at least this many MiB.
_FLAGS = ("--grace=0", "--lifetime=none", "--allow-commands", "--allow-module=*")


class Wave(NamedTuple):
    """Workers that may join in any order.

    Machines are numbered as they join, so a cluster's different kinds of host start in separate
    waves.
    """

    workers: list[Service]
    machines: int  # This includes the machines of earlier waves.


def waves(clusters: Sequence[Cluster], env: Mapping[str, str], modelled: bool) -> list[Wave]:
    """Return the workers to start, in waves.

    A host that states no memory gets this machine's, or no limit if `modelled` is set.
    """
    _require_memory(sum(len(hosts_in(cluster)) for cluster in clusters))
    has_gpus = any(host.gpus for cluster in clusters for host in cluster.hosts or ())
    devices = _devices()
    found: list[Wave] = []
    machines = 0
    for place in range(max((len(kinds_of_host(each)) for each in clusters), default=0)):
        workers = []
        for cluster in clusters:
            for name, host in _named_hosts(cluster, place):
                flags = [f"--cluster={cluster.name}", f"--name={name}", _size(host), *_FLAGS]
                if host.memory or modelled:
                    flags.append(f"--memory={host.memory or 'none'}")
                own = {}
                if has_gpus:
                    flags.append("--gpus=all")
                    own = narrowed_to(list(islice(devices, host.gpus)), os.environ)
                argv = [*SIGMAQ, "worker", *flags]
                title = f"the worker of {cluster.name}" + f" ({name})" * (name != cluster.name)
                workers.append(Service(title, argv, {**env, **own}, runs_tasks=True))
                machines += host.machine_count
        found.append(Wave(workers, machines))
    return found


def _named_hosts(cluster: Cluster, place: int) -> Iterator[tuple[str, Host]]:
    """Yield a name and host for each worker of entry `place` in the cluster's hosts."""
    kinds = kinds_of_host(cluster)
    if place < len(kinds):
        first = sum(host.count for host in kinds[:place])
        alone = len(kinds) == 1 and kinds[0].count == 1
        for number in range(first, first + kinds[place].count):
            yield cluster.name if alone else f"{cluster.name}-{number}", kinds[place]


def names(clusters: Sequence[Cluster]) -> set[tuple[str, str]]:
    """Each worker's cluster and name."""
    return {
        (cluster.name, name)
        for cluster in clusters
        for place in range(len(kinds_of_host(cluster)))
        for name, _ in _named_hosts(cluster, place)
    }


def _size(host: Host) -> str:
    if host.speeds:
        return f"--speeds={','.join(map(repr, host.speeds))}"
    return f"--machines={host.machines}"


def _devices() -> Iterator[str]:
    """Yield distinct GPU names to divide among the hosts, which all share this machine.

    Once the visible devices run out, the names are made up.
    """
    if visible := visible_devices():
        return chain(visible, (f"pretend-{number}" for number in count()))
    return map(str, count())


def _require_memory(hosts: int) -> None:
    if hosts * _WORKER_MEMORY > (memory := own_memory()):
        raise InputError(
            f"each of {hosts:,} hosts would be a process here, which needs more than this "
            f"machine's {spell_memory(memory)}: declare fewer, or use `sigmaq simulate`"
        )
