"""A stand-in for movable and wide tasks, in which each task needs one machine of one cluster.

The orderings understand only such tasks. A proxy merely estimates where the load will fall, so its
bounds and guarantees do not hold for the real problem. A *place* is a real subjob at one site.
"""

from typing import NamedTuple

import numpy as np

from sigmaq.dispatch.demands import Demands
from sigmaq.kernels.arrays import Floats, Ints, greatest, least, totals
from sigmaq.scheduling.problem.instance import Instance, work_of
from sigmaq.scheduling.problem.measures import NEGLIGIBLE

ROUNDS = 8  # Load is moved away from the busiest sites this many times.


class Proxy(NamedTuple):
    instance: Instance  # It has the same jobs and machines, and a subjob for each job and site.
    subjob: Ints  # Each place is represented by this subjob of the proxy.
    turns: Ints  # A job's places go in this order.
    work: Floats  # Each place is expected to get this many machine-seconds of work.

    def places(self, sequence: Ints) -> Ints:
        """Turn an order of the proxy's subjobs into an order of the real places."""
        rank = np.empty_like(sequence)
        rank[sequence] = np.arange(len(sequence))
        return self.turns[rank[self.subjob[self.turns]].argsort(kind="stable")]


def proxy_of(instance: Instance, demands: Demands) -> Proxy:
    owner, clusters = demands.place_subjob, len(instance.first_machine) - 1
    pairs, into = np.unique(instance.job[owner] * clusters + demands.site, return_inverse=True)
    job, cluster = np.divmod(pairs, clusters)

    work = work_of(instance)[owner]
    work = _spread(instance, demands, owner, work * _widths(instance, demands, owner))
    longest = instance.duration[instance.first_task[owner]]
    pair_longest = greatest(into, longest, len(pairs))
    machines = np.diff(instance.first_machine)[cluster]
    first_task, duration = _cut(totals(into, work, len(pairs)), pair_longest, machines)

    proxy = instance._replace(
        first_subjob=job.searchsorted(np.arange(len(instance.weight) + 1)),
        job=job,
        cluster=cluster,
        release=least(into, instance.release[owner], len(pairs)),
        first_task=first_task,
        duration=duration,
    )
    # The most constrained go first: pinned before movable, and wider before narrower.
    keys = -demands.memory, -demands.gpus, -demands.cpus, np.diff(demands.first_site)
    turns = np.lexsort([-longest, *(key[owner] for key in keys)])
    return Proxy(proxy, into, turns, work)


def _widths(instance: Instance, demands: Demands, owner: Ints) -> Floats:
    """Return, for each place, a task's largest share of any resource, counted in machines."""
    machines, site = np.diff(instance.first_machine), demands.site
    width = demands.cpus[owner].astype(np.float64)
    for need, held in ((demands.memory, demands.host_memory), (demands.gpus, demands.host_gpus)):
        if need.any():
            by_machine = (held / np.maximum(np.bincount(demands.host), 1))[demands.host]
            each = np.add.reduceat(by_machine, instance.first_machine[:-1]) / machines
            width = np.maximum(width, need[owner] / np.maximum(each[site], NEGLIGIBLE))
    return width


def _spread(instance: Instance, demands: Demands, owner: Ints, work: Floats) -> Floats:
    """Split each subjob's work among its places, so that all sites end at about the same time."""
    site, starts = demands.site, instance.first_machine[:-1]
    if len(site) == len(instance.job):
        return work
    power = np.add.reduceat(instance.speed, starts)
    running = np.add.reduceat(instance.free_at * instance.speed, starts)
    pull = np.ones(len(power))
    for _ in range(ROUNDS):
        drawn = (pull * power)[site]
        part: Floats = work * (drawn / np.bincount(owner, drawn)[owner])
        level = (running + np.bincount(site, part, len(power))) / power
        pull /= np.maximum(level / (level.max() + NEGLIGIBLE), 1e-6)
    return part


def _cut(work: Floats, longest: Floats, machines: Ints) -> tuple[Ints, Floats]:
    """Cut each amount of work into tasks of at most `longest`, but into no more than `machines`."""
    count = np.clip(np.ceil(work / (longest + NEGLIGIBLE) - 1e-9), 1, machines).astype(np.int64)
    first_task = np.append(0, count.cumsum())
    head = np.maximum(np.minimum(longest, work), work / count)
    duration = np.minimum((work - head) / np.maximum(count - 1, 1), head).repeat(count)
    duration[first_task[:-1]] = head
    return first_task, duration
