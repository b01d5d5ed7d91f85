"""Lower bounds on a snapshot's work, and on each batch as if it had the machines to itself."""

import numpy as np

from sigmaq.backlog.snapshot import Snapshot
from sigmaq.planning.parts import select
from sigmaq.scheduling.instance import Instance
from sigmaq.scheduling.measures import measure
from sigmaq.scheduling.orderings import cc_atspt
from sigmaq.scheduling.pipelines.problem import Pipelines
from sigmaq.scheduling.pipelines.relaxation import quick_bracket


def with_running_tasks(snapshot: Snapshot) -> Instance:
    """The instance in which no job gains by ending before its running tasks do."""
    instance = snapshot.instance
    return instance._replace(
        due=np.maximum(instance.due, snapshot.jobs.busy_for[snapshot.job_rows])
    )


def remaining_bound(snapshot: Snapshot, proven: float) -> float:
    """`proven` is a bound already known for the jobs with pending tasks, or 0."""
    jobs = snapshot.jobs
    settled = np.maximum(jobs.busy_for, jobs.due - snapshot.now)
    settled[snapshot.job_rows] = 0.0
    if pipelines := snapshot.pipelines:
        return proven or quick_bracket(pipelines).lower
    return float(jobs.weight @ settled) + _bound(with_running_tasks(snapshot), proven)


def _bound(instance: Instance, proven: float = 0.0) -> float:
    measures = measure(instance)
    floors = float(instance.weight @ measures.floor)
    return max(floors, proven or cc_atspt(instance, measures).lower_bound)


class BatchBounds:
    def __init__(self, snapshot: Snapshot) -> None:
        instance, jobs, rows = snapshot.instance, snapshot.jobs, snapshot.job_rows
        age = snapshot.now - jobs.submitted[rows]
        # A release in the past is at least the job's own; one to come is known exactly.
        job_release = (jobs.release - jobs.submitted)[rows][instance.job]
        release = np.where(instance.release > 0, instance.release + age[instance.job], job_release)
        self._instance = instance._replace(
            due=np.maximum(jobs.due - jobs.submitted, 0.0)[rows],
            release=np.maximum(release, 0.0),
            free_at=np.zeros_like(instance.free_at),
        )
        self._alone = instance.weight * measure(self._instance).floor
        self._edges = snapshot.edges
        self._batch = jobs.batch[rows]

    def of(self, batch: int) -> float:
        jobs = (self._batch == batch).nonzero()[0]
        if len(jobs) < 2:
            return float(self._alone[jobs].sum())
        edges = self._edges and self._edges.among(self._batch == batch)
        if edges and len(edges.child):
            instance = select(self._instance, jobs)
            return quick_bracket(Pipelines(instance, edges, np.zeros(len(jobs)))).lower
        return _bound(select(self._instance, jobs))
