"""Topology, and the plan that runs on it."""

from typing import Annotated, Any

from fastapi import APIRouter, Query

from sigmaq.errors import InputError
from sigmaq.model import Cluster
from sigmaq_coordinator import privacy
from sigmaq_coordinator.api import cluster_schemas as schemas
from sigmaq_coordinator.api.access import Admin, Caller, Reader
from sigmaq_coordinator.api.parameters import NameInPath
from sigmaq_coordinator.explain.workers import clusters_with_workers
from sigmaq_db import plans, topology
from sigmaq_db.database import Connection
from sigmaq_db.queries import clusters, jobs

router = APIRouter(tags=["clusters"])

_TIMELINE_ATTEMPTS = 3000


@router.get("/clusters", response_model=schemas.Clusters)
def list_clusters(caller: Reader) -> Any:
    """Each cluster's machines, workers and load."""
    with caller.coordinator.database.read() as connection:
        found = clusters_with_workers(connection, caller.coordinator.clock.now())
    return {"clusters": privacy.clusters(caller.holder, found)}


@router.put("/clusters/{name:path}", response_model=schemas.Cluster)
def declare_cluster(name: NameInPath, body: schemas.Machines, caller: Admin) -> Any:
    """Declare a cluster, so that work can wait for it. Live workers' machines take precedence."""
    if body.name not in (None, name):
        raise InputError("the name in the body must be the name in the path, or be left out")
    cluster = Cluster(name=name, machines=body.machines, speeds=body.speeds, hosts=body.hosts)
    with caller.coordinator.amending() as connection:
        topology.declare(connection, cluster)
        return _named(caller, connection, name)


@router.post("/clusters/{name:path}/drain", response_model=schemas.Cluster)
def drain_cluster(name: NameInPath, caller: Admin) -> Any:
    """Start no more tasks there. Running tasks finish."""
    return _set_draining(caller, name, True)


@router.post("/clusters/{name:path}/resume", response_model=schemas.Cluster)
def resume_cluster(name: NameInPath, caller: Admin) -> Any:
    """Start tasks there again."""
    return _set_draining(caller, name, False)


@router.get("/plan", response_model=schemas.Plan)
def get_plan(caller: Reader, limit: Annotated[int | None, Query(ge=1, le=10**9)] = None) -> Any:
    """The current orders; with `limit`, that many jobs from the front of each."""
    with caller.coordinator.database.read() as connection:
        if not (plan := plans.latest_plan(connection)):
            return {"algorithm": caller.coordinator.settings.policy.algorithm}
        orders = {
            cluster: jobs.still_queued(connection, cluster, detail["jobs"], limit)
            for cluster, detail in plan.detail.items()
        }
    return plan._asdict() | {
        "gap": plan.gap,
        "orders": {cluster: list(order.values()) for cluster, order in orders.items()},
        "job_ids": {cluster: list(order) for cluster, order in orders.items()},
    }


@router.get("/timeline", response_model=schemas.Timeline)
def get_timeline(caller: Reader, seconds: Annotated[float, Query(gt=0, le=1e9)] = 600) -> Any:
    """What ran in the last `seconds`, what is running, and the first tasks planned."""
    now = caller.coordinator.clock.now()
    with caller.coordinator.database.read() as connection:
        spans, truncated = clusters.recent_spans(connection, now - seconds, _TIMELINE_ATTEMPTS)
        plan = plans.latest_plan(connection)
        spans += clusters.planned_spans(connection, plan) if plan else []
        names = jobs.names(connection, {span["job_id"] for span in spans})
    return {"now": now, "spans": spans, "names": names, "truncated": truncated}


def _set_draining(caller: Caller, name: str, draining: bool) -> Any:
    now = caller.coordinator.clock.now()
    with caller.coordinator.amending() as connection:
        topology.set_draining(connection, name, draining, caller.name, now)
        return _named(caller, connection, name)


def _named(caller: Caller, connection: Connection, name: str) -> Any:
    found = clusters_with_workers(connection, caller.coordinator.clock.now())
    return next(cluster for cluster in found if cluster["name"] == name)
