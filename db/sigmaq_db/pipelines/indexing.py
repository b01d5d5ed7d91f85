"""Indexing the large result lists that jobs wait for, without holding up any write.

One thread calls `index_awaited`, which only reads until it has the digests. The collector then
calls `end_waits`, since the jobs must become ready in SQL and in its ledger together.
"""

from collections import Counter

from sqlalchemy import Connection, exists, select

from sigmaq_db import counters, notices, results
from sigmaq_db.bulk import run_many
from sigmaq_db.database import Database
from sigmaq_db.models import InputWait, Job, ResultList

_LISTS_AT_ONCE = 200
_IS_INDEXED = exists().where(ResultList.job_id == InputWait.parent_id)
_STILL_WANTED = exists().where(Job.id == InputWait.job_id, Job.finished_at.is_(None))
_AWAITED = (
    select(InputWait.parent_id).where(~_IS_INDEXED, _STILL_WANTED).distinct().limit(_LISTS_AT_ONCE)
)
_OVER = select(InputWait.job_id, InputWait.parent_id).where(_IS_INDEXED)
_END_WAIT = "DELETE FROM input_waits WHERE job_id = ? AND parent_id = ?"
_WAIT_LESS = "UPDATE jobs SET waiting_for = waiting_for - ? WHERE id = ?"
# Once this much has been read, the indexes are stored, so that a small list waits for few others.
_BYTES_AT_ONCE = 16 * 2**20


def index_awaited(database: Database) -> bool:
    """Index some of the lists that jobs wait for. Returns whether there were any."""
    indexes, size = [], 0
    with database.read() as connection:
        for parent in connection.scalars(_AWAITED).all():
            if size < _BYTES_AT_ONCE:
                index = results.build_index(connection, parent, results.Budget())
                assert index, "an unlimited budget allows any list"
                indexes.append(index)
                size += index.summary.size
    if not indexes:
        return False
    parents = [index.summary.job_id for index in indexes]
    with database.write() as connection:
        # Without the lock, a job could begin to wait for a list after the notice of it was read.
        counters.lock_jobs(connection)
        pruned = results.pruned(connection, parents)
        results.store_indexes(connection, [i for i in indexes if i.summary.job_id not in pruned])
        notices.post_for_jobs(connection, parents)
    return True


def end_waits(connection: Connection) -> set[int]:
    """Stop the waits for lists that have been indexed. Returns the jobs that were waiting."""
    over = [tuple(row) for row in connection.execute(_OVER)]
    run_many(connection, _END_WAIT, over)
    waits = Counter(job for job, _ in over)
    run_many(connection, _WAIT_LESS, [(count, job) for job, count in waits.items()])
    return set(waits)
