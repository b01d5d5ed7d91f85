"""The loads that jobs put on pools, and the least time that each job takes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.demands import Demands
from sigmaq.scheduling.instance import Floats, Instance, Ints, work_of
from sigmaq.scheduling.labels import greatest, totals
from sigmaq.scheduling.measures import NEGLIGIBLE, Measures, measure
from sigmaq.scheduling.pooling.machines import least_times, ranked_machines
from sigmaq.scheduling.pooling.resources import Resource, resources
from sigmaq.scheduling.pooling.sites import SiteSets, site_sets, unions

# Of several clusters, the busiest pools are kept, up to so many and so many entries.
MOST_POOLS = 200
ENTRIES_PER_SUBJOB, SPARE_ENTRIES = 2, 100_000


class Pools(NamedTuple):
    """An entry is one subjob's load on one pool."""

    size: int  # how many pools there are
    job: Ints  # by entry
    pool: Ints  # by entry
    load: Floats  # by entry
    solo: Floats  # by entry: twice the least time from its mean moment to its end
    opens: Floats  # by entry: none of it starts sooner
    job_load: Floats  # by job: each subjob's load on what is scarcest for it, summed
    length: Floats  # by job: the least time from its first start to its end
    floor: Floats  # by job: no schedule ends it sooner, even if it waits for no other


class _Entries(NamedTuple):
    subjob: Ints
    pool: Ints  # rising, and counted from 0
    load: Floats


def clusters_as_pools(instance: Instance, measures: Measures) -> Pools:
    """Where all tasks are pinned and plain, the pools are the clusters."""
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
    """There must be a subjob, and each must have a site."""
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
    # A job's entries in a pool lie together, and cannot all have the whole pool at once.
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
    """A pool for each cluster on which there is a load."""
    subjobs = load.nonzero()[0]
    subjobs = subjobs[site[subjobs].argsort(kind="stable")]
    pool = (np.diff(site[subjobs], prepend=-1) != 0).cumsum() - 1
    return _Entries(subjobs, pool, load[subjobs])


def _shared(sets: SiteSets, contested: list[Resource]) -> Iterator[_Entries]:
    """The busiest pools of several clusters."""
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
