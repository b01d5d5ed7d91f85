"""Lower bounds on a snapshot's work, and on each batch as if it had the machines to itself."""

import numpy as np

from sigmaq.backlog.snapshot import Snapshot
from sigmaq.planning.parts import select, select_demands
from sigmaq.scheduling.bounds.lower_bounds import quick_bound
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import measure
from sigmaq.scheduling.problem.problem import Problem


def with_running_tasks(snapshot: Snapshot) -> Instance:
    """Return the instance with each job due no sooner than its running tasks end."""
    instance = snapshot.instance
    return instance._replace(
        due=np.maximum(instance.due, snapshot.jobs.busy_for[snapshot.job_rows])
    )


def remaining_bound(snapshot: Snapshot, proven: float) -> float:
    """Return a lower bound on the objective of the snapshot's jobs.

    `proven` is a bound already known for the snapshot's instance, or 0.
    """
    jobs, shaped = snapshot.jobs, snapshot.shaped
    settled = np.maximum(jobs.busy_for, jobs.due - snapshot.now)
    settled[snapshot.job_rows] = 0.0
    if shaped or not proven:  # what holds for a proxy says nothing of the tasks themselves
        demands, busy_for = shaped.demands if shaped else None, jobs.busy_for[snapshot.job_rows]
        proven = quick_bound(Problem(snapshot.pending, snapshot.edges, busy_for, demands))
    elif not snapshot.edges:
        instance = with_running_tasks(snapshot)
        proven = max(proven, float(instance.weight @ measure(instance).floor))
    return float(jobs.weight @ settled) + proven


class BatchBounds:
    """Lower bounds for each batch, as if it had found every machine free when it was submitted."""

    def __init__(self, snapshot: Snapshot) -> None:
        instance, jobs, rows = snapshot.pending, snapshot.jobs, snapshot.job_rows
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
        self._demands = snapshot.shaped.demands if snapshot.shaped else None
        self._edges = snapshot.edges
        self._batch = jobs.batch[rows]

    def of(self, batch: int) -> float:
        own = self._batch == batch
        jobs, demands = own.nonzero()[0], self._demands
        if not len(jobs) or (len(jobs) == 1 and not demands):
            return float(self._alone[jobs].sum())
        if demands:
            demands = select_demands(demands, own[self._instance.job].nonzero()[0])
        edges = self._edges and self._edges.among(own)
        if edges and not len(edges.child):
            edges = None
        return quick_bound(Problem(select(self._instance, jobs), edges, demands=demands))
