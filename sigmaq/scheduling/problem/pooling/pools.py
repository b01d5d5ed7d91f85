"""The loads that jobs put on pools, and the least time that each job takes.

A *pool* is one resource of a set of clusters, and takes the part of a cluster in LP1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sigmaq.dispatch.demands import Demands
from sigmaq.kernels.arrays import Floats, Ints, greatest, totals
from sigmaq.scheduling.problem.instance import Instance, work_of
from sigmaq.scheduling.problem.measures import NEGLIGIBLE, Measures, measure
from sigmaq.scheduling.problem.pooling.machines import least_times, ranked_machines
from sigmaq.scheduling.problem.pooling.resources import Resource, resources
from sigmaq.scheduling.problem.pooling.sites import SiteSets, site_sets, unions

# Of the pools that span several clusters, only the busiest are kept, within these limits.
MOST_POOLS = 200
ENTRIES_PER_SUBJOB, SPARE_ENTRIES = 2, 100_000


class Pools(NamedTuple):
    """An entry is one subjob's load on one pool."""

    size: int  # There are this many pools.
    job: Ints  # This and the next four arrays have a value for each entry.
    pool: Ints
    load: Floats
    solo: Floats  # The entry ends at least half this long after the mean time of its work.
    opens: Floats  # None of the entry's work can start sooner.
    job_load: Floats  # This sums, for each job, each subjob's load on its scarcest resource.
    length: Floats  # Each job needs at least this long from its first start to its end.
    floor: Floats  # Each job ends no sooner, even if it has no parents.


class _Entries(NamedTuple):
    subjob: Ints
    pool: Ints  # The pools are numbered from 0, in rising order.
    load: Floats


def clusters_as_pools(instance: Instance, measures: Measures) -> Pools:
    """Make each cluster a pool, which suffices if no task is movable or wide."""
    jobs = len(instance.weight)
    top_speed = instance.speed[measures.fastest[instance.first_machine[instance.cluster]]]
    alone = np.maximum(measures.solo, instance.duration[instance.first_task[:-1]] / top_speed)
    return Pools(
        size=len(instance.first_machine) - 1,
        job=instance.job,
        pool=instance.cluster,
        load=measures.load,
        solo=measures.solo,
        opens=instance.release,
        job_load=totals(instance.job, measures.load, jobs),
        length=greatest(instance.job, alone, jobs),
        floor=measure(instance._replace(due=np.zeros(jobs))).floor,
    )


def pools_of(instance: Instance, demands: Demands) -> Pools:
    """Choose pools for movable or wide tasks. The instance must have at least one subjob."""
    jobs, clusters = len(instance.weight), len(instance.first_machine) - 1
    machines, sets = ranked_machines(instance, demands), site_sets(demands, clusters)
    times = least_times(instance, demands, machines, sets.of_subjob)
    work = work_of(instance)
    contested = list(resources(demands, machines, np.where(work > NEGLIGIBLE, work, 0), clusters))
    own = [_load(each.area, sets.total(each.power)[sets.of_subjob]) for each in contested]
    pinned = (sets.sizes == 1)[sets.of_subjob]
    site = demands.site[demands.first_site[:-1]]
    subjob, pool, load = _joined(
        [*(_single(site, load * pinned) for load in own), *_shared(sets, contested)]
    )
    job, opens = instance.job[subjob], times.opens[subjob]
    # A job's entries in one pool share that pool, so the job lasts at least their total load.
    firsts = np.diff(pool * jobs + job, prepend=-1).nonzero()[0]
    crowded = np.add.reduceat(load, firsts)
    owner = np.append(instance.job, job[firsts])
    length = np.append(times.alone, crowded)
    start = np.append(times.opens, np.minimum.reduceat(opens, firsts))
    return Pools(
        size=int(pool.max(initial=0)) + 1,
        job=job,
        pool=pool,
        load=load,
        solo=times.solo[subjob],
        opens=opens,
        job_load=totals(instance.job, np.max(own, axis=0), jobs),
        length=greatest(owner, length, jobs),
        floor=greatest(owner, start + length, jobs),
    )


def _load(area: Floats, power: Floats) -> Floats:
    load: Floats = np.divide(area, power, out=np.zeros(len(area)), where=power > 0)
    return load


def _single(site: Ints, load: Floats) -> _Entries:
    """Make a pool of each cluster that has a load."""
    subjobs = load.nonzero()[0]
    subjobs = subjobs[site[subjobs].argsort(kind="stable")]
    pool = (np.diff(site[subjobs], prepend=-1) != 0).cumsum() - 1
    return _Entries(subjobs, pool, load[subjobs])


def _shared(sets: SiteSets, contested: list[Resource]) -> Iterator[_Entries]:
    """Yield the entries of the busiest pools that span several clusters."""
    options = []
    for resource in contested:
        area = totals(sets.of_subjob, resource.area, len(sets.sizes))
        for clusters in unions(sets, area, resource.power):
            if power := resource.power[clusters].sum():
                confined = sets.within(clusters)
                options.append((area[confined].sum() / power, power, confined, resource.area))
    options.sort(key=lambda option: -option[0])
    room = ENTRIES_PER_SUBJOB * len(sets.of_subjob) + SPARE_ENTRIES
    for _, power, confined, area in options[:MOST_POOLS]:
        subjobs = (confined[sets.of_subjob] & (area > 0)).nonzero()[0]
        if len(subjobs) <= room:
            room -= len(subjobs)
            yield _Entries(subjobs, np.zeros_like(subjobs), area[subjobs] / power)


def _joined(parts: list[_Entries]) -> _Entries:
    offsets = np.cumsum([0, *(part.pool.max(initial=-1) + 1 for part in parts)])
    return _Entries(
        subjob=np.concatenate([part.subjob for part in parts]),
        pool=np.concatenate([part.pool + offsets[number] for number, part in enumerate(parts)]),
        load=np.concatenate([part.load for part in parts]),
    )
