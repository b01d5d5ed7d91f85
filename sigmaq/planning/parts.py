"""Planning the jobs that can finish apart from those that wait at an offline cluster."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.shaped import Listed
from sigmaq.backlog.snapshot import Snapshot
from sigmaq.dispatch.demands import Demands
from sigmaq.kernels.arrays import Ints
from sigmaq.scheduling.problem.instance import Instance, by_cluster


def select(instance: Instance, jobs: Ints) -> Instance:
    """The instance with only these jobs, which are in rising order."""
    kept = np.isin(instance.job, jobs)
    sizes = np.diff(instance.first_task)
    job = jobs.searchsorted(instance.job[kept])
    return instance._replace(
        weight=instance.weight[jobs],
        due=instance.due[jobs],
        arrival=instance.arrival[jobs],
        first_subjob=job.searchsorted(np.arange(len(jobs) + 1)),
        job=job,
        cluster=instance.cluster[kept],
        release=instance.release[kept],
        first_task=np.append(0, sizes[kept].cumsum()),
        duration=instance.duration[kept.repeat(sizes)],
    )


def select_demands(demands: Demands, subjobs: Ints) -> Demands:
    sites = Listed(demands.first_site, demands.site).of(subjobs)
    return demands._replace(
        first_site=sites.first,
        site=sites.cluster,
        cpus=demands.cpus[subjobs],
        memory=demands.memory[subjobs],
        gpus=demands.gpus[subjobs],
    )


def part(snapshot: Snapshot, chosen: NDArray[np.bool_]) -> Snapshot:
    """The snapshot with only the chosen jobs' pending tasks."""
    kept = chosen[snapshot.pending.job].nonzero()[0]
    pending = select(snapshot.pending, chosen.nonzero()[0])
    if shaped := snapshot.shaped:
        shaped = replace(
            shaped,
            instance=pending,
            demands=select_demands(shaped.demands, kept),
            unusable=shaped.unusable.of(kept),
            aged_since=shaped.aged_since[kept],
        )
    return replace(
        snapshot,
        pending=pending,
        shaped=shaped,
        job_rows=snapshot.job_rows[chosen],
        subjob_keys=snapshot.subjob_keys[kept],
        subjob_rows=snapshot.subjob_rows[kept],
        scales=snapshot.scales[kept],
        mixed=snapshot.mixed[kept],
        edges=snapshot.edges and snapshot.edges.among(chosen),
    )


def joined(instance: Instance, stalled: NDArray[np.bool_], ahead: Ints, behind: Ints) -> Ints:
    """One sequence from those of the two parts, with the stalled jobs last at every cluster."""
    last = stalled[instance.job]
    sequence: Ints = np.concatenate([(~last).nonzero()[0][ahead], last.nonzero()[0][behind]])
    return by_cluster(instance, sequence)
