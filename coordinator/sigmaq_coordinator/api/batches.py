"""Submitting work, and following a submission."""

import hashlib
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from anyio import to_thread
from fastapi import APIRouter, Query, Request, Response

from sigmaq.errors import NotFoundError
from sigmaq.formats import parse_json_workload
from sigmaq_coordinator.api import schemas
from sigmaq_coordinator.api.access import Reader, Submitter
from sigmaq_coordinator.api.answers import accepted_response, json_response
from sigmaq_coordinator.api.parameters import FromJob, Id, IdempotencyKey
from sigmaq_coordinator.explain.standstills import foreseen
from sigmaq_coordinator.preview import preview
from sigmaq_db import admission, submissions
from sigmaq_db.queries import batches, pipelines

router = APIRouter(tags=["batches"])

_T = TypeVar("_T")
_LARGE_BODY_BYTES = 2**20
# The routes read their own bodies: the workload reader is quicker, and its errors name the job.
_WORKLOAD_BODY = {
    "requestBody": {
        "required": True,
        "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Workload"}}},
    }
}


@router.post(
    "/batches", status_code=201, response_model=schemas.Accepted, openapi_extra=_WORKLOAD_BODY
)
async def submit(
    request: Request,
    caller: Submitter,
    idempotency_key: IdempotencyKey = None,
    from_job: FromJob = None,
) -> Any:
    """Accept a workload, all or nothing. The answer comes once it is on disk."""
    coordinator = caller.coordinator

    def accept(body: bytes) -> Response:
        digest = hashlib.sha256(body).hexdigest() if idempotency_key else None
        origin = submissions.Origin(caller.holder, idempotency_key or None, digest, from_job)
        workload = parse_json_workload(body)
        accepted = submissions.submit(coordinator.database, workload, origin, coordinator.clock.now)
        coordinator.announce()
        coordinator.followers.submitted(origin.key)
        return accepted_response(accepted)

    return await _with_body(request, accept)


@router.post("/previews", response_model=schemas.Preview, openapi_extra=_WORKLOAD_BODY)
async def dry_run(request: Request, caller: Submitter) -> Any:
    """Say when a workload would finish, and whom it would delay. Nothing is stored."""

    def foresee(body: bytes) -> Any:
        workload = parse_json_workload(body)
        coordinator = caller.coordinator
        with coordinator.database.read() as connection:
            admission.check(connection, caller.holder, workload)
        answer = preview(coordinator, workload, caller.name)
        with coordinator.database.read() as connection:
            return answer | {"warnings": foreseen(connection, workload, coordinator.clock.now())}

    return await _with_body(request, foresee)


@router.get("/batches", response_model=schemas.Batches)
def list_batches(caller: Reader, limit: Annotated[int, Query(ge=1, le=100)] = 10) -> Any:
    """The latest submissions, newest first."""
    with caller.coordinator.database.read() as connection:
        return {"batches": batches.recent_batches(connection, limit)}


@router.get("/batches/{id}", response_model=schemas.Batch)
def get_batch(id: Id, caller: Reader) -> Any:
    """A submission's progress and objective."""
    with caller.coordinator.database.read() as connection:
        return batches.batch(connection, id)


@router.get("/batches/{id}/placements", response_model=schemas.Placements)
def get_placements(id: Id, caller: Reader) -> Any:
    """Where and when each of a submission's tasks succeeded."""
    with caller.coordinator.database.read() as connection:
        return json_response({"placements": batches.placements(connection, id)})


@router.get("/batches/{id}/graph", response_model=schemas.Graph)
def get_graph(id: Id, caller: Reader) -> Any:
    """Which of a submission's jobs wait for which, for up to 1,000 jobs."""
    with caller.coordinator.database.read() as connection:
        graph = pipelines.batch_graph(connection, id)
    if not graph["jobs"]:
        raise NotFoundError(f"there is no batch {id}")
    return graph


async def _with_body(request: Request, work: Callable[[bytes], _T]) -> _T:
    body = b"".join([chunk async for chunk in request.stream()])
    # Large workloads take turns, so that memory holds one of them at a time.
    limiter = request.app.state.large_bodies if len(body) > _LARGE_BODY_BYTES else None
    return await to_thread.run_sync(work, body, limiter=limiter)
