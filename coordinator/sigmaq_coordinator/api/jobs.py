"""Looking at jobs, and changing them."""

from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Query

from sigmaq_coordinator import privacy
from sigmaq_coordinator.api import schemas
from sigmaq_coordinator.api.access import Caller, Reader, Submitter
from sigmaq_coordinator.api.answers import accepted_response, streamed_response
from sigmaq_coordinator.api.parameters import (
    IDS,
    Id,
    IdempotencyKey,
    Limit,
    MaxSize,
    NameFilter,
    NumberFilter,
    Offset,
    id_ranges,
)
from sigmaq_coordinator.explain.jobs import explain
from sigmaq_db import audit, controls, ownership, retrying, submissions
from sigmaq_db.database import Connection
from sigmaq_db.queries import jobs, outputs, pipelines, subjobs
from sigmaq_db.reading import Row

router = APIRouter(tags=["jobs"])


@router.get("/jobs", response_model=schemas.Jobs)
def list_jobs(
    caller: Reader,
    state: Annotated[list[schemas.JobState] | None, Query()] = None,
    name: NameFilter = None,
    batch: NumberFilter = None,
    cluster: NameFilter = None,
    min_id: NumberFilter = None,
    max_id: NumberFilter = None,
    ids: Annotated[str | None, IDS] = None,
    mine: Annotated[bool, Query(description="Only those submitted with this token.")] = False,
    permitted: Annotated[bool, Query(description="For a `user` token, as `mine`.")] = False,
    limit: Limit = 100,
    offset: Offset = 0,
) -> Any:
    """Jobs, newest first. `name` matches any part of a name, and `state` may be repeated."""
    wanted = jobs.JobFilter(
        states=state or (),
        name=name,
        batch=batch,
        cluster=cluster,
        min_id=min_id,
        max_id=max_id,
        ids=id_ranges(ids),
        submitter=caller.holder if mine or (permitted and caller.holder.confined) else None,
    )
    with caller.coordinator.database.read() as connection:
        found, total = jobs.jobs(connection, wanted, limit, offset)
        return {"jobs": privacy.jobs(connection, caller.holder, found), "total": total}


@router.get("/jobs/{id}", response_model=schemas.JobDetail)
def get_job(id: Id, caller: Reader) -> Any:
    """One job, with the progress of each subjob."""
    with caller.coordinator.database.read() as connection:
        return _detail(connection, caller, id)


@router.get("/jobs/{id}/attempts", response_model=schemas.Attempts)
def list_attempts(
    id: Id,
    caller: Reader,
    cluster: NameFilter = None,
    subjob: NumberFilter = None,
    task: NumberFilter = None,
    state: Annotated[list[schemas.AttemptState] | None, Query()] = None,
    final: Annotated[
        bool, Query(description="Only those that failed their task for good.")
    ] = False,
    output: bool = False,
    limit: Limit = 100,
    offset: Offset = 0,
    max_size: MaxSize = None,
) -> Any:
    """A job's attempts and, with `output`, what each has printed."""
    wanted = jobs.AttemptFilter(id, cluster, task, state or (), subjob, final)
    with caller.coordinator.database.read() as connection:
        if output:
            ownership.require(connection, caller.holder, [id], "read the output of")
        found, total = jobs.attempts(connection, wanted, output, limit, offset)
        found = privacy.attempts(connection, caller.holder, id, found)
    pieces = outputs.in_pieces(caller.coordinator.database, outputs.leading(found, max_size))
    checked = ([_attempt(row) for row in piece] for piece in pieces)
    return streamed_response("attempts", checked, total=total)


@router.get("/jobs/{id}/results", response_model=schemas.Results)
def list_results(
    id: Id, caller: Reader, limit: Limit = 100, offset: Offset = 0, max_size: MaxSize = None
) -> Any:
    """What each successful task returned. A retry includes the results of the job it retries."""
    with caller.coordinator.database.read() as connection:
        ownership.require(connection, caller.holder, [id], "read the results of")
        found, total = jobs.results(connection, id, limit, offset)
    pieces = outputs.in_pieces(caller.coordinator.database, outputs.leading(found, max_size))
    return streamed_response("results", (list(map(_result, rows)) for rows in pieces), total=total)


@router.get("/jobs/{id}/explain", response_model=schemas.Explanation)
def explain_job(id: Id, caller: Reader) -> Any:
    """Where the job stands in each cluster's order, and what holds it back."""
    with caller.coordinator.database.read() as connection:
        now, trouble = caller.coordinator.clock.now(), caller.trouble
        return explain(connection, id, now, trouble, caller.holder)


@router.post("/jobs/{id}/cancel", response_model=schemas.JobDetail)
def cancel_job(id: Id, caller: Submitter) -> Any:
    """Stop the job, and cancel all that need it to succeed. Cancelling twice is harmless."""
    with caller.coordinator.amending() as connection:
        if refused := controls.cancel(
            connection, [id], caller.holder, caller.coordinator.clock.now()
        ):
            raise refused[id]
    with caller.coordinator.database.read() as connection:
        return _detail(connection, caller, id)


@router.post("/cancellations", response_model=schemas.Cancelled)
def cancel_jobs(body: schemas.Cancellation, caller: Submitter) -> Any:
    """Cancel many jobs at one moment. Those that cannot be do not hold up the others."""
    with caller.coordinator.amending() as connection:
        refused = controls.cancel(
            connection, body.ids, caller.holder, caller.coordinator.clock.now()
        )
    with caller.coordinator.database.read() as connection:
        cancelled = jobs.jobs_by_id(connection, set(body.ids) - refused.keys())
        cancelled = privacy.jobs(connection, caller.holder, cancelled)
    return {
        "jobs": cancelled,
        "refused": [{"id": id, "error": str(e)} for id, e in refused.items()],
    }


@router.post("/jobs/{id}/reweight", response_model=schemas.JobDetail)
def reweight_job(id: Id, body: schemas.Reweighting, caller: Submitter) -> Any:
    """Give an unfinished job another weight, and replan."""
    with caller.coordinator.amending() as connection:
        controls.reweight(
            connection, id, body.weight, caller.holder, caller.coordinator.clock.now()
        )
        return _detail(connection, caller, id)


@router.post("/jobs/{id}/retry", status_code=201, response_model=schemas.Retried)
def retry_job(id: Id, caller: Submitter, idempotency_key: IdempotencyKey = None) -> Any:
    """Submit a new job with the tasks of a failed or cancelled one that did not succeed.

    It comes first in its batch, before the jobs that were cancelled for want of it.
    """
    coordinator = caller.coordinator
    origin = submissions.Origin(caller.holder, idempotency_key or None, f"retry {id}")
    accepted = retrying.submit_retry(coordinator.database, id, origin, coordinator.clock.now)
    coordinator.announce()
    with coordinator.database.read() as connection:
        return accepted_response(accepted, has_files=jobs.have_files(connection, accepted.id))


def _attempt(row: Row) -> Row:
    return schemas.Attempt.model_validate(row).model_dump(mode="json")


def _result(row: Row) -> Row:
    # As the task wrote it: any depth or text that Python's JSON allows is passed on.
    return row | {"result": orjson.Fragment(row["result"] or "null")}


def _detail(connection: Connection, caller: Caller, id: int) -> Any:
    (job,) = privacy.jobs(connection, caller.holder, [jobs.job(connection, id)])
    parts = {"subjobs": subjobs.of_job(connection, id), "changes": audit.of_job(connection, id)}
    return job | pipelines.relatives(connection, id) | parts
