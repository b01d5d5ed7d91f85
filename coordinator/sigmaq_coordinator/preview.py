"""What a submission would do, worked out on a copy of the backlog."""

import math
from itertools import count

from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq.model import Workload
from sigmaq.model.cluster import capacities_of
from sigmaq.model.subjob import parts_of
from sigmaq.planning.deciding import decide
from sigmaq_coordinator.engine.loading import load_ledger
from sigmaq_coordinator.engine.recorder import finishes_of
from sigmaq_coordinator.service import Coordinator
from sigmaq_db.pipelines import readiness
from sigmaq_db.reading import Row
from sigmaq_db.topology import ClusterRecord

_LISTED_DELAYS = 10
_UNUSED_IDS = 2**62
_NOISE_SECONDS = 0.001


def preview(coordinator: Coordinator, workload: Workload, user: str) -> Row:
    now, policy = coordinator.clock.now(), coordinator.settings.policy
    with coordinator.database.read() as connection:
        ledger = load_ledger(connection, coordinator.settings, now)
        earlier = {id for job in workload.jobs for id in job.parents() if isinstance(id, int)}
        readiness.earlier_jobs(connection, earlier)
    workload.require_clusters(ledger.clusters)
    new = [cluster for cluster in workload.clusters if cluster.name not in ledger.clusters]
    ledger.set_clusters(
        ClusterRecord(each.name, each.machine_speeds, 0, False, capacities_of(each)) for each in new
    )

    current = decide(ledger.backlog.snapshot(now), policy)
    ledger.backlog.add(_as_new_jobs(workload, user, now))
    before = finishes_of(current)
    after = finishes_of(decide(ledger.backlog.snapshot(now), policy, [current]))

    delays = {id: (after[id] or end) - end for id, end in before.items() if end is not None}
    delayed = sorted(
        (id for id in delays if delays[id] > _NOISE_SECONDS), key=lambda id: -delays[id]
    )
    allowed = {
        each.sites or tuple(ledger.clusters) for job in workload.jobs for each in job.subjobs
    }
    unserved = [sites for sites in allowed if not any(map(ledger.fit.workers_in_use, sites))]
    return {
        "jobs": [
            {"name": job.name, "predicted_finish_at": end, "predicted_seconds": end and end - now}
            for job, end in zip(workload.jobs, map(after.get, count(_UNUSED_IDS)), strict=False)
        ],
        "jobs_delayed": len(delayed),
        "weighted_delay": math.fsum(ledger.jobs[id].record.weight * delays[id] for id in delays),
        "delays": [
            {"id": id, "name": ledger.jobs[id].record.name, "seconds": delays[id]}
            for id in delayed[:_LISTED_DELAYS]
        ],
        "clusters_without_workers": sorted({site for sites in unserved for site in sites}),
    }


def _as_new_jobs(workload: Workload, user: str, now: float) -> list[NewJob]:
    subjob_ids, jobs = count(_UNUSED_IDS), []
    ids = {job.name: id for id, job in enumerate(workload.jobs, _UNUSED_IDS)}
    for job in workload.jobs:
        subjobs = [
            NewSubjob(
                key=next(subjob_ids),
                sites=each.sites,
                release=now + max(job.release, each.release),
                durations=part.among(each.durations()),
                kinds=part.among(each.kinds()),
                shape=part.shape,
            )
            for each in job.subjobs
            for part in parts_of(each)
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
