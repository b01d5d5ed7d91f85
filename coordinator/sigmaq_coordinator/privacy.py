"""Answers as a `user` token sees them. An error may quote output, arguments or variables."""

from sigmaq_db import ownership
from sigmaq_db.database import Connection
from sigmaq_db.reading import Row
from sigmaq_db.tokens import Holder

_HIDDEN = "the error is hidden from other users"


def jobs(connection: Connection, holder: Holder, found: list[Row]) -> list[Row]:
    """Hide the errors of other users' jobs, and mark those jobs as `restricted`."""
    if not holder.confined:
        return found
    # A job that was cancelled because another did not succeed quotes the other job's error.
    named = {job[key] for job in found for key in ("id", "cancelled_by")} - {None}
    own = ownership.permitted(connection, holder, named)

    def seen(job: Row) -> Row:
        cause = job["cancelled_by"]
        if job["error"] and (cause or job["id"]) not in own:
            job = job | {"error": f"job {cause} did not succeed" if cause else _HIDDEN}
        return job | {"restricted": job["id"] not in own}

    return list(map(seen, found))


def attempts(connection: Connection, holder: Holder, job: int, found: list[Row]) -> list[Row]:
    if not ownership.restricted(connection, holder, [job]):
        return found
    return [attempt | {"error": attempt["error"] and _HIDDEN} for attempt in found]


def clusters(holder: Holder, found: list[Row]) -> list[Row]:
    for cluster in found if holder.confined else ():
        for worker in cluster["workers"]:
            worker["last_error"] = worker["last_error"] and _HIDDEN
    return found


def outcomes(connection: Connection, holder: Holder, answer: Row) -> None:
    """Refuse others' jobs, and blank the failure of another's job that cancelled the holder's."""
    if not holder.confined:
        return
    begun = [*answer["running"], *(outcome["id"] for outcome in answer["jobs"])]
    ownership.require(connection, holder, begun, "follow")
    failed = [outcome for outcome in answer["jobs"] if outcome["failure"]]
    own = ownership.permitted(connection, holder, {each["failure"]["job"] for each in failed})
    for outcome in failed:
        if outcome["failure"]["job"] not in own:
            outcome["failure"] |= {"error": _HIDDEN, "exception": None, "stderr": ""}


def trouble(holder: Holder, why: str | None) -> str | None:
    """Return why the coordinator is not ready, without the cause if the holder is a user.

    The cause follows a colon. It may quote the database or Redis, whose errors name hosts and
    accounts.
    """
    store, colon, _ = (why or "").partition(": ")
    return f"{store}: the cause is hidden from users" if colon and holder.confined else why
