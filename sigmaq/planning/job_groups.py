"""The jobs that the reserve treats as one: a lone job, or a group of a pipeline's jobs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.snapshot import Snapshot
from sigmaq.kernels.arrays import Floats, greatest, totals
from sigmaq.planning.bounds import with_running_tasks
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.scheduling.problem.timetable import Timetable


class JobGroups(NamedTuple):
    instance: Instance  # Its jobs are the groups, so a job's subjobs need not be adjacent.
    completion: Floats  # This and the next two arrays have an entry for each group.
    is_new: NDArray[np.bool_]  # The group has arrived since the last plan.
    alone: Floats  # The group would end at this time with one free machine at each cluster.
    in_time: Floats  # Each subjob can end this late without delaying anything.


def job_groups_of(snapshot: Snapshot, timetable: Timetable, work: Floats) -> JobGroups:
    """Group the snapshot's jobs. `work` has the total duration of each subjob."""
    instance = with_running_tasks(snapshot)
    # Nothing that happens at its other clusters brings a stalled job's end nearer.
    instance = instance._replace(weight=np.where(snapshot.stalled, 0.0, instance.weight))
    serial = work / (instance.speed.sum() / len(instance.speed))
    jobs = JobGroups(
        instance=instance,
        completion=timetable.completion,
        is_new=snapshot.job_rows >= len(snapshot.jobs.key) - snapshot.funds.new_jobs,
        alone=greatest(instance.job, instance.release + serial, len(instance.weight)),
        in_time=np.maximum(timetable.completion, instance.due)[instance.job],
    )
    return _grouped(jobs, snapshot.pipelines, serial) if snapshot.pipelines else jobs


def _grouped(jobs: JobGroups, pipelines: Problem, serial: Floats) -> JobGroups:
    instance, graph, group = jobs.instance, pipelines.graph, pipelines.group
    count, completion = pipelines.group_count, jobs.completion
    weight = totals(group, instance.weight, count)
    part = instance.weight / np.where(weight > 0, weight, 1.0)[group]

    def mean(by_job: Floats) -> Floats:
        return totals(group, part * by_job, count)

    charged = np.maximum(completion, instance.due)
    needed = np.where(instance.weight > 0, charged, charged.max())
    latest = -graph.up(-needed, pipelines.length[graph.child])
    opens = greatest(graph.child, completion[graph.parent], len(group))
    alone = graph.down(jobs.alone, greatest(instance.job, serial, len(group))[graph.child])
    return JobGroups(
        instance=instance._replace(
            weight=weight,
            arrival=mean(np.maximum(instance.arrival, 0.0)),
            job=group[instance.job],
            release=np.maximum(instance.release, opens[instance.job]),
        ),
        completion=mean(completion),
        is_new=mean(jobs.is_new.astype(float)) > 0.5,
        alone=mean(alone),
        in_time=np.maximum(latest, completion)[instance.job],
    )
