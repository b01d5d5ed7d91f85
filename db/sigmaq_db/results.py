"""A successful job's results as one list, by subjob and then task."""

from collections import defaultdict
from collections.abc import Collection

from sqlalchemy import Connection, func, select

from sigmaq import limits
from sigmaq_db.joins import ATTEMPT_OUTPUT
from sigmaq_db.models import Attempt, Job, Output, Subjob
from sigmaq_db.pipelines.graph import lineages
from sigmaq_db.reading import IDS, rows_for

_RESULT = func.coalesce(Output.result, "null")
_SUCCESSES = (
    select(Subjob.job_id)
    .join_from(Subjob, Attempt)
    .outerjoin(Output, ATTEMPT_OUTPUT)
    .where(Subjob.job_id.in_(IDS), Attempt.state == "succeeded")
)
_SIZES = _SUCCESSES.add_columns(func.sum(func.length(_RESULT) + 1)).group_by(Subjob.job_id)
_RESULTS = _SUCCESSES.add_columns(Subjob.position, Attempt.task, _RESULT)
_KEPT = select(Job.id).where(Job.id.in_(IDS))


class UnavailableError(Exception):
    """A job's results cannot be had as one list."""


def results_of(connection: Connection, jobs: Collection[int]) -> dict[int, str | UnavailableError]:
    """JSON text, as the tasks wrote it. A retry's list includes those of the jobs before it."""
    lines = lineages(connection, jobs)
    sizes = dict(map(tuple, rows_for(connection, _SIZES, _members(lines.values()))))
    kept = {job for (job,) in rows_for(connection, _KEPT, {line[0] for line in lines.values()})}

    lists: dict[int, str | UnavailableError] = {}
    for job, line in lines.items():
        size = sum(sizes.get(member, 0) for member in line)
        if line[0] not in kept:
            lists[job] = UnavailableError(f"the results of job {line[0]} have been pruned")
        elif size > limits.MAX_PARCEL_BYTES:
            lists[job] = UnavailableError(
                f"the results of job {job} have {size:,} bytes, over the limit of "
                f"{limits.MAX_PARCEL_BYTES // 2**20} MiB: keep large data at its site"
            )
    lines = {job: line for job, line in lines.items() if job not in lists}
    texts = defaultdict(list)
    for job, position, task, text in rows_for(connection, _RESULTS, _members(lines.values())):
        texts[job].append((position, task, text))
    for job, line in lines.items():
        ordered = sorted(result for member in line for result in texts[member])
        lists[job] = f"[{','.join(text for _, _, text in ordered)}]"
    return lists


def _members(lines: Collection[list[int]]) -> set[int]:
    return {job for line in lines for job in line}
