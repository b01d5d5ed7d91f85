"""What a submission would do, worked out on a copy of the backlog."""

import gc
import math
from collections import defaultdict
from collections.abc import Collection
from concurrent.futures import wait
from itertools import count
from typing import NamedTuple

import numpy as np

from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.model import Subjob, Workload
from sigmaq.model.cluster import capacities_of
from sigmaq.model.shapes import PLAIN, Shape
from sigmaq.model.task import history_label, shape_of
from sigmaq.planning.choosing import is_too_large_to_simulate
from sigmaq.planning.deciding import decide
from sigmaq_coordinator.engine.backlog_copies import BacklogCopy
from sigmaq_coordinator.engine.loading import load_ledger
from sigmaq_coordinator.service import Coordinator
from sigmaq_db.pipelines import readiness
from sigmaq_db.plans import LAST_DATE
from sigmaq_db.queries.jobs import names
from sigmaq_db.reading import Row

_LISTED_DELAYS = 10
_UNUSED_IDS = 2**62
_NOISE_SECONDS = 0.001
_ENGINE_CHECK_SECONDS = 0.1


class _Entries(NamedTuple):
    """A subjob's task entries of one shape, in columns, with `count` not expanded."""

    durations: list[float | None]
    kinds: list[str | None]
    counts: list[int]


def preview(coordinator: Coordinator, workload: Workload, user: str) -> Row:
    """Return a dry run's answer: when the new jobs would finish, and which jobs they delay."""
    policy = coordinator.settings.policy
    earlier = {id for job in workload.jobs for id in job.parents() if isinstance(id, int)}
    with coordinator.database.read() as connection:
        readiness.earlier_jobs(connection, earlier)
    backlog, has_workers = _copy_backlog(coordinator, earlier)
    now = coordinator.clock.now()
    workload.require_clusters(has_workers)
    for cluster in workload.clusters:
        if cluster.name not in has_workers:
            has_workers[cluster.name] = False
            speeds = dict(enumerate(cluster.machine_speeds))
            backlog.set_machines(cluster.name, speeds, False, capacities_of(cluster))

    # Backlogs, snapshots and decisions take memory for every task, so each is deleted as soon as
    # possible.
    without = backlog.survey(now)
    backlog.add(_as_new_jobs(workload, user, now))
    together = backlog.survey(now)
    del backlog
    weights, current = without.jobs.weight, decide(without, policy)
    keys, before = current.forecast_alone()
    previous = [] if is_too_large_to_simulate(together) else [current]
    del without, current
    _, finishes = decide(together, policy, previous).forecast_alone()
    after, own = np.split(finishes, [len(keys)])  # the new jobs were added last

    ends = [end if end < LAST_DATE else None for end in own.tolist()]
    allowed = {each.sites or tuple(has_workers) for job in workload.jobs for each in job.subjobs}
    unserved = [sites for sites in allowed if not any(map(has_workers.get, sites))]
    delays = np.where((before < LAST_DATE) & (after < LAST_DATE), after - before, 0.0)
    return {
        "jobs": [
            {"name": job.name, "predicted_finish_at": end, "predicted_seconds": end and end - now}
            for job, end in zip(workload.jobs, ends, strict=True)
        ],
        "jobs_delayed": int((delays > _NOISE_SECONDS).sum()),
        "weighted_delay": math.fsum(weights * delays),
        "delays": _longest(coordinator, keys, delays),
        "clusters_without_workers": sorted({site for sites in unserved for site in sites}),
    }


def _copy_backlog(coordinator: Coordinator, parents: Collection[int]) -> BacklogCopy:
    """Copy the planner's backlog, or read one from SQL if the planner is not running here."""
    request = coordinator.backlog_copies.ask(parents)
    try:
        coordinator.announce()
        while coordinator.planning and not coordinator.trouble:
            if wait([request], _ENGINE_CHECK_SECONDS).done:
                return request.result()
    finally:
        coordinator.backlog_copies.withdraw(request)
    with coordinator.database.read() as connection:
        ledger = load_ledger(connection, coordinator.settings, coordinator.clock.now())
    copy = BacklogCopy.of(ledger, parents)
    del ledger
    gc.collect()  # A ledger has reference cycles, and automatic full collections are rare.
    return copy


def _longest(coordinator: Coordinator, keys: Ints, delays: Floats) -> list[Row]:
    """Return the most delayed jobs, each with its id, name and delay."""
    first = (-delays).argsort(kind="stable")[:_LISTED_DELAYS]
    first = first[delays[first] > _NOISE_SECONDS]
    seconds = dict(zip(keys[first].tolist(), delays[first].tolist(), strict=True))
    with coordinator.database.read() as connection:
        named = names(connection, seconds)
    return [{"id": id, "name": named[id], "seconds": seconds[id]} for id in seconds if id in named]


def _as_new_jobs(workload: Workload, user: str, now: float) -> list[NewJob]:
    subjob_ids, jobs = count(_UNUSED_IDS), []
    ids = {job.name: id for id, job in enumerate(workload.jobs, _UNUSED_IDS)}
    for job in workload.jobs:
        subjobs = [
            NewSubjob(
                key=next(subjob_ids),
                sites=each.sites,
                release=now + max(job.release, each.release),
                durations=entries.durations,
                kinds=entries.kinds,
                shape=shape,
                counts=entries.counts if max(entries.counts, default=1) > 1 else None,
            )
            for each in job.subjobs
            for shape, entries in _entries_by_shape(each)
        ]
        due = None if job.due is None else now + job.due
        jobs.append(
            NewJob(
                key=ids[job.name],
                batch=_UNUSED_IDS,
                weight=job.weight,
                submitted=now,
                release=now + job.release,
                due=due,
                subjobs=subjobs,
                parents=[each if isinstance(each, int) else ids[each] for each in job.parents()],
                user=user,
            )
        )
    return jobs


def _entries_by_shape(subjob: Subjob) -> list[tuple[Shape, _Entries]]:
    """Group the subjob's tasks by shape, widest first, as a real submission stores them."""
    if set(map(type, subjob.tasks)) == {float}:  # there may be millions, and none has a count
        return [(PLAIN, _Entries(subjob.durations(), kinds=[], counts=[]))]
    by_shape = defaultdict[Shape, _Entries](lambda: _Entries([], [], []))
    for task in subjob.tasks:
        durations, kinds, counts = by_shape[PLAIN if isinstance(task, float) else shape_of(task)]
        durations.append(task if isinstance(task, float) else task.duration)
        kinds.append(None if isinstance(task, float) else history_label(task))
        counts.append(1 if isinstance(task, float) else task.count)
    return sorted(by_shape.items(), reverse=True)
