"""Orders for wide tasks, which `auto` finds by letting each of the first jobs overtake the rest.

An ordering sees only areas. It cannot tell that a job fits a gap which is about to open, or that a
promise would keep a host idle for hours. The forecast can.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sigmaq.backlog.arrivals import Arrival
from sigmaq.backlog.snapshot import Snapshot
from sigmaq.kernels.arrays import Floats, Ints, totals
from sigmaq.planning.bounds import with_running_tasks
from sigmaq.planning.decision import Decision
from sigmaq.scheduling.problem.instance import by_cluster, work_of
from sigmaq.scheduling.problem.measures import NEGLIGIBLE, Measures

DEPTH = 12  # Only jobs this near the front of an order get a trial.
MOST_TRIALS = 32
MOST_STEPS = 100_000  # over all the trials of one plan; a task or a machine costs one
LEAST_GAIN = 0.002
_STEPS_PER_SUBJOB = 10
# Later arrivals will pass a large job, so a forecast says less about it. It counts for half if it
# has this many times the work of the mean arrival.
DOUBTED = 3.0


def has_wide_tasks(snapshot: Snapshot) -> bool:
    return snapshot.shaped is not None and bool(snapshot.shaped.demands.wide.any())


def by_root_of_width(snapshot: Snapshot, measures: Measures) -> Ints:
    """Sort the jobs by load over weight, counting each width only by its square root.

    A wide task that is kept waiting seldom finds room later, while a narrow one soon does.
    """
    instance, pending, jobs = snapshot.instance, snapshot.pending, len(snapshot.job_rows)
    seconds = totals(pending.job, work_of(pending), jobs)
    load = totals(instance.job, measures.load, jobs)
    load *= np.sqrt(seconds / (_areas(snapshot) + NEGLIGIBLE))
    return (load / (instance.weight + NEGLIGIBLE)).argsort(kind="stable")


def trials(snapshot: Snapshot) -> int:
    """Return how many trial orders `overtake` may simulate for this snapshot."""
    if not has_wide_tasks(snapshot):
        return 0
    pending = snapshot.pending
    steps = len(pending.duration) + len(pending.speed) + _STEPS_PER_SUBJOB * len(pending.job)
    return min(MOST_STEPS // steps, MOST_TRIALS, len(snapshot.job_rows) - 1)


def overtake(options: list[Decision], amend: Callable[[Decision], Decision]) -> Decision:
    """Improve the best of `options` by trying jobs at the front, one at a time.

    `amend` is applied to each trial order before it is judged.
    """
    snapshot = options[0].snapshot
    instance, weight = snapshot.instance, _trusted_weights(snapshot)
    due = with_running_tasks(snapshot).due

    def cost(decision: Decision) -> float:
        return float(weight @ np.maximum(decision.timetable.completion, due))

    best = min(options, key=cost)
    least = cost(best)
    for job in _challengers(best)[: trials(snapshot)]:
        own = instance.job[best.sequence] == job
        sequence = by_cluster(instance, np.append(best.sequence[own], best.sequence[~own]))
        trial = amend(replace(best, sequence=sequence))
        if (found := cost(trial)) < least * (1 - LEAST_GAIN):
            best, least = trial, found
    return best


def _challengers(decision: Decision) -> list[int]:
    """Return the jobs near the front of the clusters that have wide tasks, nearest first."""
    instance, shaped = decision.snapshot.instance, decision.snapshot.shaped
    assert shaped
    any_wide = np.zeros(len(decision.snapshot.clusters), bool)
    any_wide[shaped.demands.site[shaped.demands.wide[shaped.place_subjob]]] = True
    cluster = instance.cluster[decision.sequence]
    depth = np.arange(len(cluster)) - decision.measures.first_member[cluster]
    near = (any_wide[cluster] & (depth > 0) & (depth < DEPTH)).nonzero()[0]
    jobs = instance.job[decision.sequence[near[depth[near].argsort(kind="stable")]]]
    return list(dict.fromkeys(jobs.tolist()))


def _trusted_weights(snapshot: Snapshot) -> Floats:
    """Return the jobs' weights, reduced for large jobs as `DOUBTED` describes."""
    weight, recent = snapshot.instance.weight, snapshot.recent
    if recent is None or snapshot.edges or not len(recent.arrivals):
        return weight
    came = Arrival(*recent.arrivals.T)
    mean = float(np.sum(came.work) / np.sum(came.share))
    return weight / (1 + _areas(snapshot) / (DOUBTED * mean))


def _areas(snapshot: Snapshot) -> Floats:
    """Return each job's pending work, in machine-seconds."""
    instance = snapshot.instance
    work = work_of(instance)
    return totals(instance.job, work, len(instance.weight))
