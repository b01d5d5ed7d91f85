"""How far some jobs have come, for clients that wait until all have ended."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request

from sigmaq import limits
from sigmaq_coordinator.api import schemas
from sigmaq_coordinator.api.access import Waiter
from sigmaq_coordinator.api.answers import json_response
from sigmaq_coordinator.api.holding import Patience, Prefer, Reading, asked_hold, merged
from sigmaq_coordinator.api.parameters import IDS, id_ranges
from sigmaq_coordinator.followers import Follower, Question
from sigmaq_db.database import Connection
from sigmaq_db.queries import jobs

router = APIRouter(tags=["jobs"])

_LESSER_NEWS_SECONDS = 0.5  # between answers that only move a progress bar
# Earlier releases poll each second, or after four times as long as the last answer took. When
# many do, a poll with no news is answered late, which keeps them all to 100 polls a second.
_DELAY_PER_POLLER_SECONDS = 0.002
_LONGEST_DELAY_SECONDS = 1.9  # those releases may give a poll only two seconds

_Seen = Annotated[
    str | None, Query(max_length=limits.MAX_NAME_LENGTH, description="The last answer's `seen`.")
]


@router.get("/progress", response_model=schemas.Progress)
async def get_progress(
    request: Request,
    ids: Annotated[str, IDS],
    caller: Waiter,
    seen: _Seen = None,
    prefer: Prefer = "",
) -> Any:
    """How far some jobs have come, in one small answer however many they are.

    With `seen` and `Prefer`, the answer waits until it would differ.
    """
    ranges = merged([(first, last) for first, last in id_ranges(ids) if first <= last])
    hold = asked_hold(prefer)
    question = Question(
        "polls" if hold is None else "progress", caller.holder, caller.secret, ranges
    )

    def read(connection: Connection, _: bool) -> Reading:
        totals = jobs.totals(connection, ranges)
        left = totals["jobs"] - totals["jobs_ended"]
        started = totals.pop("jobs_started")  # a start is news to a client that follows output
        return Reading(totals, is_urgent=not left, summary=(totals, started), ends_awaited=left)

    def patience(follower: Follower) -> Patience:
        if hold is not None:
            return Patience(hold if seen else 0.0, _LESSER_NEWS_SECONDS, seen)
        delay = (caller.coordinator.followers.by_route["polls"] - 1) * _DELAY_PER_POLLER_SECONDS
        return Patience(min(delay, _LONGEST_DELAY_SECONDS), 0.0, follower.answer.get("seen"))

    return json_response(await request.app.state.holding.answer(question, read, patience))
