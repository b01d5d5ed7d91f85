"""Parcels, stored once each in pieces, and the jobs that need them."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import orjson
from sqlalchemy import Connection, bindparam, case, delete, exists, func, select

from sigmaq.errors import ConflictError
from sigmaq.parcels import digest_of
from sigmaq.parcels.stand_ins import stand_in
from sigmaq_db import disk, results
from sigmaq_db.bulk import chunks, insert_rows, run_many
from sigmaq_db.database import Database, DatabaseError
from sigmaq_db.models import Action, Dependency, Job, JobParcel, Parcel, ResultList, Subjob
from sigmaq_db.reading import IDS, rows_for
from sigmaq_db.sites import allowed_at

PIECE_BYTES = results.PIECE_BYTES
REWRITE_ACTION = "UPDATE actions SET spec = ? WHERE subjob_id = ? AND number = ?"

# A field of an action that is longer than this travels as a parcel. These are all the fields whose
# length has no small limit. Arguments get more room because they differ from task to task, so that
# each parcel of them costs a round trip, whereas the other fields are fetched once for many tasks.
_LARGEST_INLINE_BYTES = {
    **dict.fromkeys(["args", "kwargs"], 32 * 1024),
    **dict.fromkeys(["command", "cwd", "env", "given"], 8 * 1024),
}
_ALWAYS_INLINE_BYTES = min(_LARGEST_INLINE_BYTES.values())
_BYTES_IN_A_TRANSACTION = 4 * PIECE_BYTES
_DELETED_AT_ONCE = 32
_PRUNING_LOCK = 0x5167_6D61_0003
_ONCE = "ON CONFLICT DO NOTHING"

_MAY_RUN_THERE = exists().where(Subjob.job_id == bindparam("job"), allowed_at(bindparam("cluster")))
_PIECE = (
    select(Parcel.content, Parcel.last)
    .where(Parcel.digest == bindparam("digest"), Parcel.piece == bindparam("piece"))
    .where(exists().where(JobParcel.job_id == bindparam("job"), JobParcel.digest == Parcel.digest))
    .where(_MAY_RUN_THERE)
)
_PARENT_WITH_LIST = (
    select(func.min(ResultList.job_id))
    .join(Dependency, Dependency.parent_id == ResultList.job_id)
    .where(ResultList.digest == bindparam("digest"), Dependency.job_id == bindparam("job"))
    .where(_MAY_RUN_THERE)
)
# A parcel that is written ahead may lack pieces, after a crash or a `prune` in between.
_WHOLE_SIZES = (
    select(Parcel.digest, func.sum(func.length(Parcel.content)))
    .where(Parcel.digest.in_(IDS))
    .group_by(Parcel.digest)
    .having(func.count() == func.max(case((Parcel.last, Parcel.piece + 1))))
)
_UNNEEDED = ~exists().where(JobParcel.digest == Parcel.digest)


class Piece(NamedTuple):
    content: bytes
    last: bool


class Shipment:
    """The parcels that one transaction's jobs need. Only those that a job names are stored."""

    def __init__(self, offered: dict[str, bytes] | None = None) -> None:
        self._contents = dict(offered or {})
        self._needs: set[tuple[int, str]] = set()
        self.added_bytes = 0  # This sums the sizes of the parcels that `spec` has made.

    @property
    def digests(self) -> set[str]:
        return {digest for _, digest in self._needs}

    def need(self, job: int, digest: str) -> None:
        self._needs.add((job, digest))

    def spec(self, job: int, action: dict[str, Any]) -> str:
        """Return the action as JSON, with its large fields moved into parcels.

        The JSON is copied for each task, so it must stay small.
        """
        text = orjson.dumps(action)
        if len(text) <= _ALWAYS_INLINE_BYTES:
            return text.decode()
        action, moved = dict(action), dict(action.get("parcelled", {}))
        for field, limit in _LARGEST_INLINE_BYTES.items():
            if field in action and len(content := orjson.dumps(action[field])) > limit:
                moved[field] = digest = digest_of(content)
                if digest not in self._contents:
                    self._contents[digest] = content
                    self.added_bytes += len(content)
                self.need(job, digest)
                if short := stand_in(field, action.pop(field)):
                    action[field] = short
        return orjson.dumps(action | {"parcelled": moved} if moved else action).decode()

    def sizes(self, connection: Connection) -> dict[str, int]:
        """The bytes of each needed parcel that is here or stored."""
        at_hand = self.digests & self._contents.keys()
        stored = sizes(connection, self.digests - at_hand)
        return stored | {digest: len(self._contents[digest]) for digest in at_hand}

    @contextmanager
    def written_ahead(self, database: Database) -> Iterator[None]:
        """Write the contents in short transactions, so that `store` has little left to do.

        They count for no token yet, so they are deleted if the block fails. After a crash, `prune`
        deletes them.
        """
        with database.read() as connection:
            missing = self._missing(connection)
        disk.require_room(database, sum(len(self._contents[digest]) for digest in missing))
        try:
            self._write_ahead(database, missing)
            yield
        except Exception:
            with suppress(DatabaseError):
                for some in chunks(missing, _DELETED_AT_ONCE):
                    disk.write_urgently(database, partial(delete_unneeded, digests=some))
            raise

    def store(self, connection: Connection) -> None:
        """Write the pieces that are not stored yet, and record which jobs need which parcels."""
        if not self._needs:
            return
        if connection.dialect.name == "postgresql":
            connection.execute(select(func.pg_advisory_xact_lock_shared(_PRUNING_LOCK)))
        missing = self._missing(connection)
        written = select(Parcel.digest, Parcel.piece).where(Parcel.digest.in_(IDS))
        ahead = set(map(tuple, rows_for(connection, written, missing)))
        rest = (row for row in self._rows(missing) if row[:2] not in ahead)
        insert_rows(connection, Parcel, rest, _ONCE)
        insert_rows(connection, JobParcel, self._needs, _ONCE)

    def _write_ahead(self, database: Database, digests: list[str]) -> None:
        """Write the pieces in full transactions, and leave the remainder to `store`."""
        group, size = [], 0
        for row in self._rows(digests):
            group.append(row)
            size += len(row[-1])
            if size >= _BYTES_IN_A_TRANSACTION:
                with database.write() as connection:
                    insert_rows(connection, Parcel, group, _ONCE)
                group, size = [], 0

    def _missing(self, connection: Connection) -> list[str]:
        missing = self.digests - sizes(connection, self.digests).keys()
        if unsent := missing - self._contents.keys():
            raise lacking(min(unsent))
        return sorted(missing)

    def _rows(self, digests: list[str]) -> Iterator[tuple[str, int, bool, bytes]]:
        for digest in digests:
            content = self._contents[digest]
            starts = range(0, max(len(content), 1), PIECE_BYTES)
            for number, start in enumerate(starts):
                yield digest, number, start == starts[-1], content[start : start + PIECE_BYTES]


def lacking(digest: str) -> ConflictError:
    return ConflictError(f"the coordinator lacks {digest}: send it in `parcels`")


def sizes(connection: Connection, digests: Collection[str]) -> dict[str, int]:
    """The bytes of each of these parcels that is stored whole."""
    return {digest: int(size) for digest, size in rows_for(connection, _WHOLE_SIZES, digests)}


def piece(connection: Connection, cluster: str, job: int, digest: str, number: int) -> Piece | None:
    """A piece of a parcel that the job needs, or of the result list of one of the job's parents.

    It is given only to a cluster at which the job's tasks may run.
    """
    asker = {"cluster": cluster, "job": job, "digest": digest}
    found: Sequence[Any] | None
    if parent := connection.scalar(_PARENT_WITH_LIST, asker):
        found = results.piece(connection, parent, number)
    else:
        found = connection.execute(_PIECE, asker | {"piece": number}).first()
    return Piece(*found) if found else None


def unneeded(connection: Connection) -> list[list[str]]:
    """The parcels that no job needs, in groups that are each quick to delete."""
    counts = select(Parcel.digest, func.count()).where(_UNNEEDED).group_by(Parcel.digest)
    found = connection.execute(counts).all()
    small = chunks((digest for digest, pieces in found if pieces == 1), _DELETED_AT_ONCE)
    return [*([digest] for digest, pieces in found if pieces > 1), *small]


def delete_unneeded(connection: Connection, digests: Collection[str]) -> None:
    if connection.dialect.name == "postgresql":  # A submission may be counting on one of them.
        connection.execute(select(func.pg_advisory_xact_lock(_PRUNING_LOCK)))
    connection.execute(delete(Parcel).where(Parcel.digest.in_(digests), _UNNEEDED))


def repack_actions(connection: Connection) -> None:
    """Move into parcels the large fields that an earlier release left in actions that may run."""
    large = (
        select(Subjob.job_id, Action.subjob_id, Action.number)
        .join_from(Action, Subjob)
        .join(Job)
        .where(Job.state != "succeeded", func.length(Action.spec) > _ALWAYS_INLINE_BYTES)
    )
    for job, subjob, number in connection.execute(large).all():
        spec = select(Action.spec).where(Action.subjob_id == subjob, Action.number == number)
        shipment = Shipment()
        packed = shipment.spec(job, orjson.loads(connection.execute(spec).scalar_one()))
        shipment.store(connection)
        run_many(connection, REWRITE_ACTION, [(packed, subjob, number)])
