"""Following many jobs with one request at a time, which is answered when there is news."""

import hashlib
import re
import time
from typing import Annotated, Any

from anyio import to_thread
from fastapi import APIRouter, Header
from pydantic import BaseModel, ConfigDict, Field

from sigmaq import limits
from sigmaq.model import fields
from sigmaq_coordinator import privacy
from sigmaq_coordinator.api.access import Caller, Reader
from sigmaq_coordinator.api.answers import json_response
from sigmaq_coordinator.api.parameters import LARGEST_ID
from sigmaq_coordinator.api.schemas import JobState
from sigmaq_coordinator.explain.standstills import obstacles
from sigmaq_coordinator.followers import Follower
from sigmaq_db import submissions
from sigmaq_db.queries import outcomes
from sigmaq_db.reading import Ranges, Row

router = APIRouter(tags=["jobs"])

_LONGEST_WAIT_SECONDS = 60
_LESSER_NEWS_SECONDS = 0.1  # a start is not worth an answer of its own if the end is this near
# Between looks. Only the planning coordinator is woken, and not by what another one changes.
_PLANNING_PAUSES = (_LESSER_NEWS_SECONDS, 0.5)
_STANDBY_PAUSES = (0.02, 0.25)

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
    seen: fields.Name | None = Field(default=None, description="That of the last answer.")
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
    stderr: str = Field(description="The end of it.")


class Outcome(BaseModel):
    id: int
    state: JobState
    results: list[str] = Field(
        description="JSON texts, by subjob and task, up to the first task that has not succeeded."
    )
    next: int = Field(description="The position after the last of these.")
    more: bool = Field(description="Whether further results did not fit.")
    failure: Failure | None


class Outcomes(BaseModel):
    jobs: list[Outcome]
    missing: list[int] = Field(description="Ids that no job has.")
    running: list[int]
    obstacles: list[str] = Field(description="What keeps tasks from starting, and the way out.")
    seen: str | None = Field(description="Stands for `running` and `obstacles`.")
    submitted: bool = Field(description="Whether `next_key` has been used.")


@router.post("/outcomes", response_model=Outcomes)
async def follow(
    body: Following,
    caller: Reader,
    prefer: Annotated[str, Header(description="`wait=20` waits that long for news.")] = "",
) -> Any:
    """Those of some jobs that have ended, with their results, as many as fit in an answer."""
    coordinator = caller.coordinator
    ids = _merged(body.ids)
    asked = re.search(r"\bwait=([0-9]{1,9})\b", prefer)
    patience = min(int(asked[1]), _LONGEST_WAIT_SECONDS) if asked else 0
    began = time.monotonic()
    follower = Follower(ids, body.next_key)
    with coordinator.followers.including(follower):
        while True:
            waited = time.monotonic() - began
            thorough = waited >= min(_LESSER_NEWS_SECONDS, patience)
            answer = await to_thread.run_sync(_look, caller, ids, body, thorough)
            news = answer["jobs"] or answer["missing"] or answer["submitted"]
            lesser_news = thorough and answer["seen"] != body.seen
            if news or lesser_news or waited >= patience or coordinator.followers.closed:
                return json_response(answer)
            shortest, longest = _PLANNING_PAUSES if coordinator.planning else _STANDBY_PAUSES
            await follower.sleep(min(max(waited / 2, shortest), longest, patience - waited))


def _look(caller: Caller, ids: Ranges, body: Following, thorough: bool) -> Row:
    coordinator = caller.coordinator
    missing, stalled = [], []
    with coordinator.database.read() as connection:
        answer = outcomes.outcomes(connection, ids, dict(body.taken))
        privacy.outcomes(connection, caller.holder, answer)
        submitted = submissions.is_used(
            connection, submissions.Origin(caller.holder, body.next_key)
        )
        if thorough and ids:
            missing = outcomes.missing(connection, ids)
            stalled = list(filter(None, [caller.trouble]))
            stalled += obstacles(connection, ids, coordinator.clock.now())
    seen = None
    if answer["running"] or stalled:
        seen = hashlib.sha256(ascii((answer["running"], stalled)).encode()).hexdigest()
    return answer | {"missing": missing, "obstacles": stalled, "seen": seen, "submitted": submitted}


def _merged(ranges: Ranges) -> Ranges:
    """In order, and apart."""
    merged: list[tuple[int, int]] = []
    for first, last in sorted(map(sorted, ranges)):
        if merged and first <= merged[-1][1]:
            first, earlier_last = merged.pop()
            last = max(last, earlier_last)
        merged.append((first, last))
    return merged
