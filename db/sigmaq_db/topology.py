"""Clusters, and the workers and machines that are up."""

import math
from collections import defaultdict
from itertools import count, islice
from typing import Any, NamedTuple

from sqlalchemy import Connection, delete, insert, select, text, update

from sigmaq import model
from sigmaq.errors import NotFoundError
from sigmaq.model.cluster import hosts_in
from sigmaq.model.shapes import Capacity
from sigmaq.text.wording import quote, suggest
from sigmaq_db import audit, notices
from sigmaq_db.bulk import insert_rows
from sigmaq_db.models import Cluster, Machine, Worker

_NAMES = select(Cluster.name).order_by(Cluster.name)
_CREATE = text(
    "INSERT INTO clusters (name, speeds, declared_machines, draining) "
    "VALUES (:name, '[]', 0, false) ON CONFLICT DO NOTHING"
)


class ClusterRecord(NamedTuple):
    name: str
    speeds: list[float]
    declared_machines: int
    draining: bool
    # The hosts' machine numbers index `speeds`. A cluster without declared hosts has one host, with
    # no GPUs and no memory limit.
    hosts: list[Capacity]


class WorkerRecord(NamedTuple):
    id: str
    cluster: str
    name: str
    queue: str
    allows: list[str]
    joined_at: float
    protocol: int
    version: str | None
    machines: dict[int, float]  # speeds by number, in the worker's own order
    resting_until: float | None = None
    rest_reason: str | None = None
    memory: int | None = None  # MiB; None is no limit
    gpus: int = 0
    ends_at: float | None = None  # the end of its lifetime

    @property
    def capacity(self) -> Capacity:
        return Capacity(tuple(self.machines), self.memory or math.inf, self.gpus)


def cluster_names(connection: Connection) -> list[str]:
    return list(connection.scalars(_NAMES))


def clusters(connection: Connection) -> list[ClusterRecord]:
    return [
        ClusterRecord(row.name, row.speeds, row.declared_machines, row.draining, _capacities(row))
        for row in connection.execute(select(Cluster.__table__))
    ]


def _capacities(cluster: Any) -> list[Capacity]:
    numbers = count()
    hosts = cluster.hosts or [{"machines": len(cluster.speeds), "memory": None, "gpus": 0}]
    return [
        Capacity(tuple(islice(numbers, host["machines"])), host["memory"] or math.inf, host["gpus"])
        for host in hosts
    ]


def workers(connection: Connection) -> list[WorkerRecord]:
    machines: defaultdict[str, dict[int, float]] = defaultdict(dict)
    for machine in connection.execute(select(Machine.__table__).order_by(Machine.number)):
        machines[machine.worker_id][machine.number] = machine.speed
    rows = connection.execute(select(Worker.__table__).order_by(Worker.joined_at))
    return [WorkerRecord(**row._asdict(), machines=machines[row.id]) for row in rows]


def declare_new(connection: Connection, workload: model.Workload) -> None:
    """Check the workload's clusters, and declare those that are not known yet."""
    known = set(cluster_names(connection))
    workload.require_clusters(known)
    for cluster in sorted(workload.clusters, key=lambda cluster: cluster.name):
        if cluster.name not in known:
            declare(connection, cluster)


def declare(connection: Connection, cluster: model.Cluster) -> None:
    speeds = cluster.machine_speeds
    hosts = [
        {"machines": host.machine_count, "memory": host.memory, "gpus": host.gpus}
        for host in hosts_in(cluster)
    ]
    connection.execute(_CREATE, {"name": cluster.name})
    named = update(Cluster).where(Cluster.name == cluster.name)
    connection.execute(named.values(speeds=speeds, declared_machines=len(speeds), hosts=hosts))
    notices.post(connection, "clusters", None)


def require_cluster(connection: Connection, name: str) -> None:
    if name not in (known := cluster_names(connection)):
        hint = suggest(name, known) if known else "no worker has joined yet"
        raise NotFoundError(f"there is no cluster {quote(name)}: {hint}")


def set_draining(connection: Connection, name: str, draining: bool, by: str, now: float) -> None:
    require_cluster(connection, name)
    changing = update(Cluster).where(Cluster.name == name, Cluster.draining != draining)
    if connection.execute(changing.values(draining=draining)).rowcount:
        entry = audit.Entry(now, by, "drain" if draining else "resume", cluster=name)
        audit.add(connection, [entry])
    notices.post(connection, "clusters", None)


def add_worker(connection: Connection, worker: WorkerRecord, cluster_speeds: list[float]) -> None:
    """Store a worker and its machines. A cluster that is not declared takes `cluster_speeds`."""
    connection.execute(_CREATE, {"name": worker.cluster})
    undeclared = (Cluster.name == worker.cluster) & (Cluster.declared_machines == 0)
    connection.execute(update(Cluster).where(undeclared).values(speeds=cluster_speeds))
    columns = {column.name: getattr(worker, column.name) for column in Worker.__table__.columns}
    connection.execute(insert(Worker).values(columns))
    rows = [(worker.cluster, number, worker.id, speed) for number, speed in worker.machines.items()]
    insert_rows(connection, Machine, rows)


def remove_worker(connection: Connection, worker_id: str) -> None:
    connection.execute(delete(Machine).where(Machine.worker_id == worker_id))
    connection.execute(delete(Worker).where(Worker.id == worker_id))
