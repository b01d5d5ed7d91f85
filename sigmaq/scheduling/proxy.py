"""Movable and wide tasks as pinned, plain ones, so that every ordering can rank their jobs.

A proxy only estimates where the load will fall. Its bounds and guarantees do not carry over.
"""

from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.demands import Demands
from sigmaq.scheduling.instance import Floats, Instance, Ints, work_of
from sigmaq.scheduling.labels import greatest, least, totals
from sigmaq.scheduling.measures import NEGLIGIBLE

ROUNDS = 8  # of moving load away from the sites that have most


class Proxy(NamedTuple):
    instance: Instance  # the same jobs and machines, with a subjob for each job and site
    subjob: Ints  # by place: the proxy's subjob that stands for it
    turns: Ints  # the places, in the order that they go within a job
    work: Floats  # by place: the seconds of one machine that are expected there

    def places(self, sequence: Ints) -> Ints:
        """The true orders, from the proxy's subjobs grouped by cluster and in order."""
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
    # What has the fewest ways to run goes first: pinned before movable, and wider before narrower.
    keys = -demands.memory, -demands.gpus, -demands.cpus, np.diff(demands.first_site)
    turns = np.lexsort([-longest, *(key[owner] for key in keys)])
    return Proxy(proxy, into, turns, work)


def _widths(instance: Instance, demands: Demands, owner: Ints) -> Floats:
    """By place: a task's largest share of any of the site's resources, counted in machines."""
    machines, site = np.diff(instance.first_machine), demands.site
    width = demands.cpus[owner].astype(np.float64)
    for need, held in ((demands.memory, demands.host_memory), (demands.gpus, demands.host_gpus)):
        if need.any():
            by_machine = (held / np.maximum(np.bincount(demands.host), 1))[demands.host]
            each = np.add.reduceat(by_machine, instance.first_machine[:-1]) / machines
            width = np.maximum(width, need[owner] / np.maximum(each[site], NEGLIGIBLE))
    return width


def _spread(instance: Instance, demands: Demands, owner: Ints, work: Floats) -> Floats:
    """By place: its part of the work, if sites are to run out of it at about the same time."""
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
    """Tasks that add up to the work: as few as are no longer than `longest`, or one a machine."""
    count = np.clip(np.ceil(work / (longest + NEGLIGIBLE) - 1e-9), 1, machines).astype(np.int64)
    first_task = np.append(0, count.cumsum())
    head = np.maximum(np.minimum(longest, work), work / count)
    duration = np.minimum((work - head) / np.maximum(count - 1, 1), head).repeat(count)
    duration[first_task[:-1]] = head
    return first_task, duration
