"""Recording what has happened. Every statement is conditional, so a final state never changes.

A job that ends early leaves its unstarted tasks `pending`, since there may be millions to update.
The job's `settled_at` says that they will never run.
"""

from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from sqlalchemy import Connection

from sigmaq_db.bulk import insert_rows, overwrite, run_many
from sigmaq_db.models import Attempt, Output
from sigmaq_db.open_work import AttemptKey, AttemptRecord
from sigmaq_db.pipelines import readiness
from sigmaq_db.pipelines.inputs import Specs

_ATTEMPT_ROW = attrgetter(*Attempt.__table__.columns.keys())
_END_TASKS = """
    UPDATE tasks SET state = ?
    WHERE subjob_id = ? AND number BETWEEN ? AND ? AND state = 'pending'"""
_COUNT_SUBJOB = """
    UPDATE subjobs SET tasks_queued = ?, tasks_running = ?, tasks_done = ?, tasks_failed = ?,
                       work_queued = ?, last_ended_at = ?
    WHERE id = ?"""
_COUNT_JOB = """
    UPDATE jobs SET state = CASE WHEN finished_at IS NULL THEN ? ELSE state END,
                    finished_at = coalesce(finished_at, ?), error = coalesce(error, ?),
                    tasks_done = ?, tasks_failed = ?, started_at = ?, settled_at = ?
    WHERE id = ? AND settled_at IS NULL"""
_REST_WORKER = "UPDATE workers SET resting_until = ?, rest_reason = ? WHERE id = ?"


class SubjobCounts(NamedTuple):
    tasks_queued: int
    tasks_running: int
    tasks_done: int
    tasks_failed: int
    work_queued: float
    last_ended_at: float | None
    id: int


class JobCounts(NamedTuple):
    state: str
    finished_at: float | None
    error: str | None
    tasks_done: int
    tasks_failed: int
    started_at: float | None
    settled_at: float | None
    id: int


class TaskEnd(NamedTuple):
    state: str
    subjob: int
    task: int


class Printed(NamedTuple):
    """An attempt's result and output, in the order of the columns of `outputs`."""

    result: str | None
    stdout: str
    stderr: str
    conversion: str | None = None


class Resting(NamedTuple):
    until: float | None
    reason: str | None
    worker: str


@dataclass
class Changes:
    """What one transaction records about attempts, tasks, subjobs, jobs and workers."""

    attempts: dict[AttemptKey, AttemptRecord] = field(default_factory=dict)
    outputs: dict[AttemptKey, Printed] = field(default_factory=dict)
    ended_tasks: list[TaskEnd] = field(default_factory=list)
    subjobs: list[SubjobCounts] = field(default_factory=list)
    jobs: list[JobCounts] = field(default_factory=list)
    rests: list[Resting] = field(default_factory=list)


def record(connection: Connection, changes: Changes, now: float) -> dict[int, Specs]:
    """Store the changes, and return the waiting jobs that they make ready."""
    while_running = overwrite(Attempt, only_if="attempts.state = 'running'")
    insert_rows(connection, Attempt, map(_ATTEMPT_ROW, changes.attempts.values()), while_running)
    outputs = (key + output for key, output in changes.outputs.items())
    insert_rows(connection, Output, outputs, overwrite(Output))
    run_many(connection, _END_TASKS, _spans(changes.ended_tasks))
    run_many(connection, _COUNT_SUBJOB, changes.subjobs)
    run_many(connection, _COUNT_JOB, changes.jobs)
    run_many(connection, _REST_WORKER, changes.rests)
    failed = [job.id for job in changes.jobs if job.state == "failed"]
    readiness.cancel_descendants(connection, failed, now)
    settled = [job.id for job in changes.jobs if job.settled_at is not None]
    return readiness.release_children(connection, settled, now)


def _spans(ended: list[TaskEnd]) -> list[tuple[str, int, int, int]]:
    """Merge consecutive tasks with the same state into (state, subjob, first task, last task)."""
    spans: list[tuple[str, int, int, int]] = []
    for state, subjob, task in sorted(ended):
        if spans and spans[-1][3] == task - 1 and spans[-1][:2] == (state, subjob):
            spans[-1] = state, subjob, spans[-1][2], task
        else:
            spans.append((state, subjob, task, task))
    return spans
