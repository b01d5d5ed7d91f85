"""Following many jobs with one request at a time, which is answered when there is news."""

from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Request
from pydantic import BaseModel, ConfigDict, Field

from sigmaq import limits
from sigmaq.model import fields
from sigmaq_coordinator import privacy
from sigmaq_coordinator.api.access import Waiter
from sigmaq_coordinator.api.answers import json_response
from sigmaq_coordinator.api.holding import Patience, Prefer, Reading, asked_hold, merged
from sigmaq_coordinator.api.parameters import LARGEST_ID
from sigmaq_coordinator.api.schemas import JobState
from sigmaq_coordinator.followers import Question
from sigmaq_db import submissions
from sigmaq_db.database import Connection
from sigmaq_db.queries import outcomes

router = APIRouter(tags=["jobs"])

_LESSER_NEWS_SECONDS = 0.1  # a start is not worth an answer of its own if the end is this near

_JobId = Annotated[int, Field(ge=1, le=LARGEST_ID)]
_Position = Annotated[int, Field(ge=0, le=limits.MAX_TASKS)]


class Following(BaseModel):
    model_config = ConfigDict(extra="forbid", json_schema_extra={"examples": [{"ids": [[3, 9]]}]})

    ids: list[tuple[_JobId, _JobId]] = Field(
        description="Ranges of job ids, each as its two ends.",
        max_length=limits.MAX_FOLLOWED_RANGES,
        fail_fast=True,
    )
    taken: list[tuple[_JobId, _Position]] = Field(
        default=[],
        description="Those jobs whose results are wanted as they come, each with its last `next`.",
        max_length=limits.MAX_FOLLOWED_RANGES,
        fail_fast=True,
    )
    seen: fields.Name | None = Field(default=None, description="The last answer's `seen`.")
    next_key: fields.Name | None = Field(
        default=None, description="A submission with this Idempotency-Key ends the wait."
    )


class Failure(BaseModel):
    """The first task that failed, in this job or in the one that it was cancelled for."""

    job: int
    cluster: str | None
    task: int | None
    error: str | None
    exception: str | None = Field(description="For an executor's call, JSON text describing it.")
    stderr: str = Field(description="The end of the task's standard error.")


class Outcome(BaseModel):
    id: int
    state: JobState
    results: list[str] = Field(
        description="JSON texts, by subjob and task, up to the first task that has not succeeded."
    )
    next: int = Field(description="The position after the last of these.")
    more: bool = Field(description="Whether further results did not fit.")
    failure: Failure | None
    conversion: str | None = Field(
        description="For the first of these results that changed its type: where, and how."
    )


class Outcomes(BaseModel):
    jobs: list[Outcome] = Field(description="By id.")
    missing: list[int] = Field(description="Ids that no job has.")
    running: list[int]
    obstacles: list[str] = Field(description="What keeps tasks from starting, and the way out.")
    seen: str | None = Field(description="Stands for `running` and `obstacles`.")
    submitted: bool = Field(description="Whether `next_key` has been used.")


@router.post("/outcomes", response_model=Outcomes)
async def follow(request: Request, body: Following, caller: Waiter, prefer: Prefer = "") -> Any:
    """Those of some jobs that have ended, with their results, as many as fit in an answer."""
    ids = merged([(min(ends), max(ends)) for ends in body.ids])
    taken = tuple(body.taken)
    question = Question("outcomes", caller.holder, caller.secret, ids, body.next_key, taken)
    patience = Patience(asked_hold(prefer) or 0.0, _LESSER_NEWS_SECONDS, body.seen)
    read = partial(_read, question, dict(taken))
    return json_response(await request.app.state.holding.answer(question, read, lambda _: patience))


def _read(
    question: Question, taken: dict[int, int], connection: Connection, thorough: bool
) -> Reading:
    answer = outcomes.outcomes(connection, question.ids, taken)
    privacy.outcomes(connection, question.holder, answer)
    origin = submissions.Origin(question.holder, question.next_key)
    answer["submitted"] = bool(submissions.used(connection, [origin]))
    answer["missing"] = outcomes.missing(connection, question.ids) if thorough else []
    is_urgent = bool(answer["jobs"] or answer["missing"] or answer["submitted"])
    return Reading(answer, is_urgent, summary=answer["running"])
