"""Counting what attempts leave in the database, and stopping a token that passes `--max-stored`.

An outcome that has arrived is always recorded. But once a token is over its limit, its jobs with
tasks still to start fail, or they could go on storing results without end. `retry` resumes them.
"""

from collections import Counter

from sqlalchemy import Connection, bindparam, exists, select

from sigmaq.text.sizes import spell_size
from sigmaq.text.wording import quote
from sigmaq_db import stored_bytes
from sigmaq_db.models import Batch, Job, Output, Subjob, Token
from sigmaq_db.open_work import AttemptKey
from sigmaq_db.pipelines import readiness
from sigmaq_db.progress import Changes
from sigmaq_db.reading import IDS, rows_for
from sigmaq_db.stored_bytes import OWNS_BATCH, ROW_BYTES, size_of
from sigmaq_db.text_size import bytes_of

_JOBS_AT_ONCE = 2000  # Any others fail when the token's next outcome is stored.
_OVER_LIMIT = select(Token.name, Token.stored_bytes, Token.max_stored).where(
    Token.name.in_(IDS), Token.stored_bytes > Token.max_stored
)
_WITH_QUEUED_TASKS = (
    select(Job.id)
    .join(Batch)
    .where(Token.name == bindparam("name"), OWNS_BATCH)
    .where(Job.settled_at.is_(None), Job.finished_at.is_(None))
    .where(exists().where(Subjob.job_id == Job.id, Subjob.tasks_queued > 0))
    .order_by(Job.started_at.is_(None), Job.id)
    .limit(_JOBS_AT_ONCE)
)
_PRINTED = select(bytes_of(Output.stdout) + bytes_of(Output.stderr)).where(
    Output.subjob_id == bindparam("subjob"),
    Output.task == bindparam("task"),
    Output.attempt == bindparam("attempt"),
)


def count_outcomes(connection: Connection, changes: Changes, now: float) -> bool:
    """Count the bytes of recorded outcomes, and fail the queued jobs of tokens over their limit.

    Call this once the changes are recorded. Returns whether it made any job fail.
    """
    sizes = Counter[int]()
    for key, attempt in changes.attempts.items():
        if attempt.finished_at is None:
            continue
        # A task's first attempt was counted when it was submitted.
        size = ROW_BYTES * (attempt.number > 1) + size_of(attempt.error)
        if output := changes.outputs.get(key):
            size += size_of(output.result, output.stdout, output.stderr, output.conversion)
        elif attempt.state == "lost":
            size += _printed_while_running(connection, key)
        sizes[attempt.subjob_id] += size
    submitters = stored_bytes.add_for_subjobs(connection, sizes)
    errors: dict[int, str] = {}
    for name, stored, limit in list(rows_for(connection, _OVER_LIMIT, submitters)):
        why = (
            f"the token {quote(name)} may store {spell_size(limit)} (--max-stored), and its jobs "
            f"now keep {spell_size(stored)}: have an administrator raise the limit, or prune jobs "
            "that are older than this one, and then retry this job"
        )
        errors |= dict.fromkeys(connection.scalars(_WITH_QUEUED_TASKS, {"name": name}), why)
    readiness.fail(connection, errors, now)
    return bool(errors)


def _printed_while_running(connection: Connection, key: AttemptKey) -> int:
    place = dict(zip(("subjob", "task", "attempt"), key, strict=True))
    return connection.scalar(_PRINTED, place) or 0
