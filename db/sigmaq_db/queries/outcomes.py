"""What has become of the jobs that a client follows, in answers of a bounded size."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

from sqlalchemy import Connection, and_, bindparam, func, select

from sigmaq_db.bulk import chunks
from sigmaq_db.joins import ATTEMPT_OUTPUT, TASK_ATTEMPT
from sigmaq_db.models import Attempt, Batch, Job, Output, PrunedBatch, Subjob, Task
from sigmaq_db.queries import outputs, subjobs
from sigmaq_db.reading import RANGES_AT_ONCE, Ranges, Row, among
from sigmaq_db.sites import RAN_AT

MOST_JOBS = 1000  # in one answer
MOST_RESULTS = 5000  # of one job in one answer
MOST_CHARACTERS = 4 * 2**20  # an answer ends with the result that passes this

_STDERR_TAIL = 8000

_JOBS = select(Job.id, Job.state, Job.error, Job.tasks_total, Job.cancelled_by)
_RUNNING = _JOBS.where(Job.state == "running")
# A job that is being pruned has lost its batch, and with it the owner who alone may read it.
_ENDED = (
    _JOBS.where(Job.finished_at.is_not(None), Job.batch_id.not_in(select(PrunedBatch.id)))
    .order_by(Job.id)
    .limit(MOST_JOBS)
)
_RESULTS = (
    select(Task.subjob_id, Task.number, Task.state, Attempt.number.label("attempt"))
    .add_columns(Output.conversion, *outputs.if_short(Output.result))
    .outerjoin_from(Task, Attempt, and_(TASK_ATTEMPT, Attempt.state == "succeeded"))
    .outerjoin(Output, ATTEMPT_OUTPUT)
)
_ONLY_RESULTS = (
    _RESULTS.add_columns(Subjob.job_id)
    .join(Subjob, Subjob.id == Task.subjob_id)
    .where(Subjob.job_id.in_(bindparam("jobs", expanding=True)))
)
_FROM_A_TASK_ON = (
    _RESULTS.where(Task.number >= bindparam("first")).order_by(Task.number).limit(MOST_RESULTS + 1)
)
_NEXT_RESULTS = _FROM_A_TASK_ON.where(Task.subjob_id == bindparam("part"))
_NEXT_RESULTS_OF_PARTS = _FROM_A_TASK_ON.where(
    Task.subjob_id.between(bindparam("part"), bindparam("last_part"))
)
_FIRST_FAILURE = (
    select(Subjob.job_id.label("job"), RAN_AT, Attempt.task, Attempt.error)
    .add_columns(Output.result.label("exception"), Output.stderr)
    .join_from(Subjob, Task)
    .join(Attempt, TASK_ATTEMPT)
    .outerjoin(Output, ATTEMPT_OUTPUT)
    .where(Subjob.job_id == bindparam("job"), Task.state == "failed")
    .order_by(Subjob.position, Task.number, Attempt.number.desc())
    .limit(1)
)
_STATE = select(Job.state).where(Job.id == bindparam("job"))


def outcomes(connection: Connection, ids: Ranges, taken: Mapping[int, int]) -> Row:
    """The jobs with news, and the ids of those that are running.

    News is a job's end or, for a job in `taken`, results from that position on.
    """
    running: list[Any] = []
    ended: list[Any] = []
    for some in chunks(ids, RANGES_AT_ONCE):
        running += connection.execute(_RUNNING.where(among(Job.id, some)))
        if len(ended) < MOST_JOBS:
            ended += connection.execute(_ENDED.where(among(Job.id, some)))
    wanted = sorted([*ended, *(job for job in running if job.id in taken)], key=lambda job: job.id)
    news = islice(_Answer(connection).news(wanted, taken), MOST_JOBS)
    return {"jobs": list(news), "running": sorted(job.id for job in running)}


def missing(connection: Connection, ids: Ranges) -> list[int]:
    """Some of the ids that no job has, if there are any."""
    for some in chunks(ids, RANGES_AT_ONCE):
        found = connection.scalar(
            select(func.count()).join_from(Job, Batch).where(among(Job.id, some))
        )
        if found != sum(last - first + 1 for first, last in some):
            known = set(connection.scalars(select(Job.id).join(Batch).where(among(Job.id, some))))
            asked = (id for first, last in some for id in range(first, last + 1))
            return list(islice((id for id in asked if id not in known), MOST_JOBS))
    return []


class _Answer:
    """Builds one answer, and stops adding to it once it has `MOST_CHARACTERS`."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._room = MOST_CHARACTERS
        self._failures: dict[int, Row | None] = {}

    def news(self, jobs: list[Any], taken: Mapping[int, int]) -> Iterator[Row]:
        for some in chunks(jobs, MOST_JOBS):
            # Most jobs of an executor have one task, so those are read together.
            singles = [job.id for job in some if job.tasks_total == 1 and job.id not in taken]
            found = self._connection.execute(_ONLY_RESULTS, {"jobs": singles}) if singles else ()
            only = {task.job_id: task for task in found}
            for job in some:
                if self._room <= 0:
                    return
                start = taken.get(job.id, 0)
                tasks = [(0, only[job.id])] if job.id in only else self._tasks(job.id, start)
                outcome = self._outcome(job, start, iter(tasks))
                if job.state != "running" or outcome["results"] or outcome["failure"]:
                    yield outcome

    def _outcome(self, job: Any, start: int, tasks: Iterator[tuple[int, Any]]) -> Row:
        results: list[str] = []
        more = False
        stopped_by = conversion = None
        for position, task in tasks:
            if task.state != "succeeded":
                stopped_by = task.state
                break
            if more := self._room <= 0 or len(results) == MOST_RESULTS:
                break
            results.append(self._result(task))
            conversion = conversion or task.conversion
            start = position + 1
        self._room -= len(conversion or "")
        failed = not more and "failed" in (job.state, stopped_by)
        cause = job.id if failed else job.cancelled_by
        return {
            "id": job.id,
            "state": job.state,
            "results": results,
            "next": start,
            "more": more,
            "failure": cause and self._failure(cause, job),
            "conversion": conversion,
        }

    def _tasks(self, job: int, start: int) -> Iterator[tuple[int, Any]]:
        """Yield (position, task) from `start` on. Positions run on across the subjobs."""
        offset = 0
        for parts in subjobs.parts(self._connection, job):
            if start < offset + parts[0].task_count:
                # The query over several parts has to sort, so it is used only where it is needed.
                query = _NEXT_RESULTS_OF_PARTS if parts[1:] else _NEXT_RESULTS
                place = {"part": parts[0].id, "last_part": parts[-1].id, "first": start - offset}
                with self._connection.execute(query, place) as tasks:
                    yield from ((offset + task.number, task) for task in tasks)
            offset += parts[0].task_count

    def _result(self, task: Any) -> str:
        stored = outputs.text_in(
            task._mapping, "result", (task.subjob_id, task.number, task.attempt)
        )
        text = stored.read(self._connection) if isinstance(stored, outputs.Unread) else stored
        text = text or "null"
        self._room -= len(text)
        return text

    def _failure(self, cause: int, job: Any) -> Row | None:
        """Describe the first failed task of the job `cause`. Returns None if it was cancelled."""
        if cause not in self._failures:
            self._failures[cause] = self._find_failure(cause, job)
        if failure := self._failures[cause]:
            self._room -= sum(len(part) for part in failure.values() if isinstance(part, str))
        return failure

    def _find_failure(self, cause: int, job: Any) -> Row | None:
        connection = self._connection
        if cause != job.id and connection.scalar(_STATE, {"job": cause}) == "cancelled":
            return None
        if not (found := connection.execute(_FIRST_FAILURE, {"job": cause}).first()):
            # No failed task is stored: the job has been pruned, or failed for another reason.
            unknown = dict.fromkeys(["cluster", "task", "exception"])
            return unknown | {"job": cause, "error": job.error, "stderr": ""}
        return found._asdict() | {"stderr": (found.stderr or "")[-_STDERR_TAIL:]}
