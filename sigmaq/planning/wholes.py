"""What a delay to each subjob would delay: its job, or the part of a pipeline that it serves."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.snapshot import Snapshot
from sigmaq.planning.bounds import with_running_tasks
from sigmaq.scheduling.general.problem import Problem
from sigmaq.scheduling.instance import Floats, Instance
from sigmaq.scheduling.labels import greatest, totals
from sigmaq.scheduling.timetable import Timetable


class Wholes(NamedTuple):
    instance: Instance  # its jobs are the wholes, whose subjobs need not lie together
    completion: Floats  # by whole
    is_new: NDArray[np.bool_]  # by whole: it has come since the last plan
    alone: Floats  # by whole: when it would end with one free machine at each cluster
    in_time: Floats  # by subjob: its latest end that delays nothing


def wholes_of(snapshot: Snapshot, timetable: Timetable, work: Floats) -> Wholes:
    """`work` is by subjob."""
    instance = with_running_tasks(snapshot)
    # Nothing that happens at its other clusters brings a stalled job's end nearer.
    instance = instance._replace(weight=np.where(snapshot.stalled, 0.0, instance.weight))
    serial = work / (instance.speed.sum() / len(instance.speed))
    jobs = Wholes(
        instance=instance,
        completion=timetable.completion,
        is_new=snapshot.job_rows >= len(snapshot.jobs.key) - snapshot.funds.new_jobs,
        alone=greatest(instance.job, instance.release + serial, len(instance.weight)),
        in_time=np.maximum(timetable.completion, instance.due)[instance.job],
    )
    return _grouped(jobs, snapshot.pipelines, serial) if snapshot.pipelines else jobs


def _grouped(jobs: Wholes, pipelines: Problem, serial: Floats) -> Wholes:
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
    return Wholes(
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
