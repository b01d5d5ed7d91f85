"""Running the service: health, metrics and pruning."""

from typing import Any

from fastapi import APIRouter, HTTPException, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from sigmaq_coordinator.api import schemas
from sigmaq_coordinator.api.access import Admin, Reader
from sigmaq_coordinator.service import Coordinator
from sigmaq_db import pruning
from sigmaq_db.queries import clusters

probes = APIRouter(tags=["operations"])
router = APIRouter(tags=["operations"])


@probes.get("/healthz")
async def health(request: Request) -> schemas.Health:
    """The process is up, and its engine has not hung. No token is needed."""
    coordinator: Coordinator = request.app.state.coordinator
    if coordinator.watchdog.hung:
        raise HTTPException(503, "the engine has hung: the coordinator's log shows where")
    return schemas.Health(planning=coordinator.planning)


@probes.get("/readyz")
def readiness(request: Request) -> schemas.Health:
    """The planner is warm, and the database and Redis take writes. No token is needed."""
    coordinator: Coordinator = request.app.state.coordinator
    if coordinator.trouble or coordinator.write_probe.trouble():
        raise HTTPException(503, "not ready: the coordinator's log and /v1/overview say why")
    return schemas.Health(planning=coordinator.planning)


# With a plain-text response class, the errors would be described as plain text too.
@probes.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(caller: Reader) -> Response:
    """Prometheus metrics."""
    text = generate_latest(caller.coordinator.metrics.registry)
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)


@router.get("/overview", response_model=schemas.Overview)
def overview(caller: Reader) -> Any:
    """How many jobs are in each state, who is asking, and the service's time."""
    coordinator = caller.coordinator
    with coordinator.database.read() as connection:
        states = clusters.jobs_by_state(connection)
    who = {"name": caller.name, "role": caller.holder.role}
    return {"now": coordinator.clock.now(), "jobs": states, "trouble": caller.trouble, **who}


@router.post("/prune", response_model=schemas.Pruned)
def prune(body: schemas.Pruning, caller: Admin) -> Any:
    """Delete, with their tasks and output, the batches whose jobs all ended long enough ago."""
    database, now = caller.coordinator.database, caller.coordinator.clock.now()
    return pruning.prune(database, now - body.older_than, body.dry_run, now)._asdict()
