"""Telling with one statement which of many sets of jobs have moved on."""

from collections.abc import Hashable, Sequence

from sqlalchemy import Connection

from sigmaq_db.bulk import chunks
from sigmaq_db.reading import Ranges

_RANGES_AT_ONCE = 2000
# A job's term only ever grows, so the sum changes whenever a job starts or ends, or a task ends.
# The count shows pruning. The ids are written into the text, which costs less than binding them.
_FINGERPRINTS = """
    WITH wanted (place, low, high) AS (VALUES {})
    SELECT place, (
        SELECT count(*) || ':' || (count(started_at) + count(finished_at)
                                   + coalesce(sum(tasks_done + tasks_failed), 0))
        FROM jobs WHERE id BETWEEN low AND high)
    FROM wanted"""
# PostgreSQL would take each range for a share of the table, and spend long compiling the query.
_NO_COMPILING = "SET LOCAL jit = off"


def fingerprints(connection: Connection, sets: Sequence[Ranges]) -> list[Hashable]:
    """For each set of jobs, a value that changes when any of them makes progress or is pruned."""
    ranges = list({ends for ids in sets for ends in ids})
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql(_NO_COMPILING)
    found = {}
    for some in chunks(ranges, _RANGES_AT_ONCE):
        values = ",".join([f"({place},{low:d},{high:d})" for place, (low, high) in enumerate(some)])
        for place, fingerprint in connection.exec_driver_sql(_FINGERPRINTS.format(values)).all():
            found[some[place]] = fingerprint
    return [tuple(map(found.__getitem__, ids)) for ids in sets]
