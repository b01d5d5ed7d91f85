"""Operations on jobs that the Python client and the commands share."""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from sigmaq.client.api import PAGE, Api, Document, new_key
from sigmaq.client.outages import OutageError
from sigmaq.errors import STILL_STOPPING, ConflictError, NotFoundError, UnreachableError

log = logging.getLogger("sigmaq.client")

UNFINISHED = ("queued", "running")
OUTPUT_PAGE = 100  # One page holds this many attempts, as each may bring 128 KiB of output.

_RANGES_IN_A_REQUEST = 100
_STOPPING_SECONDS = 30.0


def submit(api: Api, path: str, body: Document | None, key: str | None) -> Document:
    """Post work to `path`, and return the new batch's id and jobs."""
    accepted = _post_work(api, path, body, key)
    return {"id": accepted["id"], "jobs": accepted["jobs"]}


def _post_work(api: Api, path: str, body: Document | None, key: str | None) -> Document:
    """Post work under an idempotency key, and return the coordinator's answer.

    If the work may have arrived unanswered, the error gives the key with which to repeat it safely.
    """
    key = new_key(key)
    try:
        accepted: Document = api.post(path, body, key=key)
    except OutageError as outage:
        if not outage.sent:
            raise
        raise UnreachableError(
            f"{outage}\nIn case the work did arrive, repeat it with the idempotency key {key}, "
            "and it will not run twice."
        ) from outage
    return accepted


def retry(
    api: Api, job: int, key: str | None = None, warn: Callable[[str], None] = log.warning
) -> Document:
    """Submit a retry of the job, and return the coordinator's answer.

    A job that has just been cancelled cannot be retried until its tasks have stopped, so this asks
    again for a limited time while that is the answer.
    """
    deadline = time.monotonic() + _STOPPING_SECONDS
    while True:
        try:
            accepted = _post_work(api, f"/v1/jobs/{job}/retry", None, key)
            break
        except ConflictError as error:
            if STILL_STOPPING not in str(error) or time.monotonic() > deadline:
                raise
        time.sleep(0.1)
    if accepted.get("has_files"):
        warn(
            f"the retry of job {job} uses the attached files as they were submitted: to run with "
            "files that have changed since, submit the job again"
        )
    return accepted


def newest(api: Api, limit: int | None = None, **filters: Any) -> Iterator[Document]:
    """Jobs, newest first. Pages go by id, because new jobs would shift offsets."""
    below = None
    while limit is None or limit > 0:
        size = PAGE if limit is None else min(limit, PAGE)
        page = api.get("/v1/jobs", limit=size, max_id=below, **filters)["jobs"]
        yield from page
        if len(page) < size:
            return
        below, limit = page[-1]["id"] - 1, limit and limit - size


def fetch(api: Api, ids: list[int]) -> list[Document]:
    """Return the jobs in the order of `ids`. Raises NotFoundError if one does not exist."""
    found = {job["id"]: job for ranges in as_ranges(ids) for job in newest(api, ids=ranges)}
    for id in ids:
        if id not in found:
            raise NotFoundError(f"there is no job {id}: `sigmaq jobs` lists them")
    return [found[id] for id in ids]


def as_ranges(ids: Iterable[int]) -> list[str]:
    """Ids in the form `3-7,9`, split so that each string fits in one request."""
    ranges = [f"{first}-{last}" if last > first else str(first) for first, last in runs(set(ids))]
    starts = range(0, len(ranges), _RANGES_IN_A_REQUEST)
    return [",".join(ranges[start : start + _RANGES_IN_A_REQUEST]) for start in starts]


def runs(ids: Collection[int]) -> list[tuple[int, int]]:
    """The first and the last of each run of consecutive ids, in order. Give a set or a dict."""
    firsts = sorted([id for id in ids if id - 1 not in ids])
    lasts = sorted([id for id in ids if id + 1 not in ids])
    return list(zip(firsts, lasts, strict=True))


def attempts(api: Api, job: int, **filters: Any) -> Iterator[Document]:
    """A job's attempts with their output, by subjob, task and attempt."""
    return api.pages(f"/v1/jobs/{job}/attempts", "attempts", OUTPUT_PAGE, output=True, **filters)


def results(api: Api, job: int) -> Iterator[Document]:
    return api.pages(f"/v1/jobs/{job}/results", "results")


def describe_failure(job: Document) -> str:
    how = f"failed: {job['error']}" if job["state"] == "failed" else "was cancelled"
    if job.get("cancelled_by"):
        how += f", because {job['error']}"
    return f"job {job['id']} ({job['name']}) {how}"
