"""Submitting work, and following a submission."""

import hashlib
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from sigmaq.errors import NotFoundError
from sigmaq.model.submission import Submission
from sigmaq_coordinator.api import schemas
from sigmaq_coordinator.api.access import Reader, Submitter
from sigmaq_coordinator.api.answers import accepted_response, streamed_response
from sigmaq_coordinator.api.parameters import FromJob, Id, IdempotencyKey
from sigmaq_coordinator.api.workload_queues import WorkloadQueues
from sigmaq_coordinator.explain.standstills import foreseen
from sigmaq_coordinator.preview import preview
from sigmaq_db import admission, submissions
from sigmaq_db.queries import batches, pipelines, waiting

router = APIRouter(tags=["batches"])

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

    def accept(workload: Submission, body: bytes) -> Response:
        digest = hashlib.sha256(body).hexdigest() if idempotency_key else None
        origin = submissions.Origin(caller.holder, idempotency_key or None, digest, from_job)
        accepted = submissions.submit(coordinator.database, workload, origin, coordinator.clock.now)
        coordinator.announce()
        coordinator.followers.submitted(origin.key)
        return accepted_response(accepted)

    return await _queues(request).serve(request, accept)


@router.post("/previews", response_model=schemas.Preview, openapi_extra=_WORKLOAD_BODY)
async def dry_run(request: Request, caller: Submitter) -> Any:
    """Say when a workload would finish, and whom it would delay. Nothing is stored."""
    coordinator = caller.coordinator

    def admit(workload: Submission) -> waiting.BacklogSize:
        with coordinator.database.read() as connection:
            admission.check(connection, caller.holder, workload)
            return waiting.backlog_size(connection)

    def foresee(workload: Submission, _: bytes) -> Response:
        answer = preview(coordinator, workload, caller.name)
        with coordinator.database.read() as connection:
            answer["warnings"] = foreseen(connection, workload, coordinator.clock.now())
        text = schemas.Preview.model_validate(answer).model_dump_json()
        return Response(text, media_type="application/json")

    return await _queues(request).serve(request, foresee, dry_run=admit)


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
    return streamed_response("placements", batches.placements(caller.coordinator.database, id))


@router.get("/batches/{id}/graph", response_model=schemas.Graph)
def get_graph(id: Id, caller: Reader) -> Any:
    """Which of a submission's jobs wait for which, for up to 1,000 jobs."""
    with caller.coordinator.database.read() as connection:
        graph = pipelines.batch_graph(connection, id)
    if not graph["jobs"]:
        raise NotFoundError(f"there is no batch {id}")
    return graph


def _queues(request: Request) -> WorkloadQueues:
    queues: WorkloadQueues = request.app.state.workload_queues
    return queues
