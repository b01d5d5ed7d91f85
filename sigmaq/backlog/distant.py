"""Finding the jobs that cannot start for a long time, so that a plan need not order them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.columns import copied
from sigmaq.backlog.fleet import Running
from sigmaq.backlog.tables import Tables
from sigmaq.kernels.arrays import Floats, Ints, least
from sigmaq.scheduling.problem.graph import Edges, graph_of

# A job is imminent once it could start within this many seconds, which is far longer than a plan
# takes. So a job has its place in the orders by the time that it is released.
IMMINENT_SECONDS = 60.0
# Fewer subjobs and tasks than these add nothing noticeable to a plan, so they stay in it.
FEW_SUBJOBS, FEW_TASKS = 200, 20_000


class Distant(NamedTuple):
    """The open jobs that a snapshot leaves out, as none of their tasks can start by its horizon.

    A job is held back by its own release, by those of its subjobs that have tasks left, and by
    those of the jobs that it waits for.
    """

    keys: Ints
    weights: Floats
    first_start: float  # the soonest that any of them could start
    kept: NDArray[np.bool_]  # by row of the job table: whether the snapshot has it
    imminent: NDArray[np.bool_]  # by job of the snapshot

    @property
    def review_at(self) -> float:
        """When a new snapshot is needed, which will have the first of these jobs."""
        return self.first_start - IMMINENT_SECONDS / 2


def find_distant(tables: Tables, running: Running, now: float, horizon: float) -> Distant | None:
    """Find the jobs that cannot start by `horizon`.

    Imminent jobs are never among them. Return None if the jobs that are not imminent are too few to
    slow a plan.
    """
    soon = now + IMMINENT_SECONDS
    if copied(tables.subjobs.release).max(initial=-math.inf) <= soon:
        return None
    is_open, starts = copied(tables.jobs.open).view(bool), _earliest_starts(tables, running)
    later = copied(tables.subjobs.pending)[(starts > soon)[copied(tables.subjobs.job)]]
    if np.count_nonzero(later) <= FEW_SUBJOBS and later.sum() <= FEW_TASKS:
        return None
    left_out = is_open & (starts > max(soon, horizon))
    kept = is_open & ~left_out
    return Distant(
        keys=copied(tables.jobs.key)[left_out],
        weights=copied(tables.jobs.weight)[left_out],
        first_start=float(starts.min(initial=math.inf, where=left_out)),
        kept=kept,
        imminent=starts[kept] <= soon,
    )


def _earliest_starts(tables: Tables, running: Running) -> Floats:
    """Return the earliest start of each row of the job table.

    A job that is running gets -inf, as does one with no pending tasks and no parent to wait for.
    """
    job, release = copied(tables.subjobs.job), copied(tables.subjobs.release)
    count, waiting = len(tables.jobs.key), copied(tables.subjobs.pending) > 0
    job_of_waiting, release = job[waiting], release[waiting]
    starts = least(job_of_waiting, release, count)
    starts[starts == math.inf] = -math.inf
    if tables.waits.child:
        parent, child = copied(tables.waits.parent), copied(tables.waits.child)
        is_open = copied(tables.jobs.open).view(bool)
        holds = is_open[parent] & is_open[child]
        edges = Edges(parent[holds], child[holds])
        last_release = -least(job_of_waiting, -release, count)
        earliest_end = graph_of(edges, count).down(last_release)
        np.maximum.at(starts, edges.child, earliest_end[edges.parent])
    starts[job[running.subjob]] = -math.inf
    return starts
