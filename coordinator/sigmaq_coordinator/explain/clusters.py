"""What keeps a whole cluster from starting tasks."""

import shlex
from collections import defaultdict
from typing import NamedTuple

from sigmaq_db import audit
from sigmaq_db.bulk import chunks
from sigmaq_db.database import Connection
from sigmaq_db.queries import jobs, pipelines, workers
from sigmaq_workers.protocol.messages import PROTOCOL


class Hold(NamedTuple):
    reason: str  # a fixed word, for programs
    detail: str


def obstacles(connection: Connection, ids: jobs.Ranges) -> list[str]:
    """The standstills at the clusters where these jobs, or their ancestors, have tasks queued."""
    stalled = standstills(connection)
    parts = chunks(ids, jobs.RANGES_AT_ONCE) if stalled else ()
    awaited = {name for part in parts for name in pipelines.clusters_awaited(connection, part)}
    return [f"{name}: {hold.detail}" for name, hold in sorted(stalled.items()) if name in awaited]


def standstills(connection: Connection) -> dict[str, Hold]:
    found, sizes = {}, {}
    for cluster, draining, online, usable in workers.capacity(connection, PROTOCOL):
        name, sizes[cluster] = shlex.quote(cluster), usable
        if not online:
            start = f"sigmaq worker --redis URL --cluster {name} --machines N"
            local = f"sigmaq up --cluster {name}=N"
            how = f"start one with `{start}`, or on one machine `{local}`"
            found[cluster] = Hold("no_workers", f"the cluster has no workers; {how}")
        elif draining:
            how = f"`sigmaq resume {name}` starts tasks again"
            drain = audit.drains(connection).get(cluster)
            by = f" by {drain.changed_by}" if drain else ""
            found[cluster] = Hold("draining", f"the cluster is drained{by}; {how}")
        elif not usable:
            how = "restart them on the coordinator's release; `sigmaq workers` lists them"
            found[cluster] = Hold("needs_upgrade", f"its workers need an upgrade: {how}")
    return _deadlocks(connection, sizes) | found


def _deadlocks(connection: Connection, sizes: dict[str, int]) -> dict[str, Hold]:
    """Clusters filled by tasks whose jobs have submitted work that is queued at such a cluster."""
    children_at = defaultdict(set)
    for parent, cluster in workers.queued_children(connection):
        children_at[parent].add(cluster)
    if not children_at:
        return {}
    running = defaultdict(list)
    for cluster, job in workers.running_jobs(connection):
        running[cluster].append(job)
    stuck = {cluster for cluster, held in running.items() if len(held) >= sizes[cluster]}
    while free := {c for c in stuck if not all(children_at[job] & stuck for job in running[c])}:
        stuck -= free
    return {
        cluster: Hold(
            "deadlock",
            f"every machine runs a task that has submitted a job of its own (as job "
            f"{min(running[cluster])} has), and if they all wait, none of those can start: give "
            "the later step `after` instead of waiting inside a task, or add machines",
        )
        for cluster in stuck
    }
