"""Parcels, stored once each in pieces, and the jobs that need them."""

from collections.abc import Collection
from typing import Any, NamedTuple

import orjson
from sqlalchemy import Connection, bindparam, delete, exists, func, select

from sigmaq.errors import ConflictError
from sigmaq.parcels import digest_of
from sigmaq_db.bulk import chunks, insert_rows
from sigmaq_db.models import JobParcel, Parcel, Subjob
from sigmaq_db.sites import allowed_at

PIECE_BYTES = 2**20
_LARGEST_INLINE_BYTES = 32 * 1024
_BULKY_KEYS = ("args", "kwargs", "given")
_PRUNING_LOCK = 0x5167_6D61_0003
_ONCE = "ON CONFLICT DO NOTHING"
_PIECE = (
    select(Parcel.content, Parcel.last)
    .where(Parcel.digest == bindparam("digest"), Parcel.piece == bindparam("piece"))
    .where(exists().where(JobParcel.job_id == bindparam("job"), JobParcel.digest == Parcel.digest))
    .where(exists().where(Subjob.job_id == bindparam("job"), allowed_at(bindparam("cluster"))))
)


class Piece(NamedTuple):
    content: bytes
    last: bool


class Shipment:
    """The parcels that one transaction's jobs need. Only those that a job names are stored."""

    def __init__(self, offered: dict[str, bytes] | None = None) -> None:
        self._contents = dict(offered or {})
        self._needs: set[tuple[int, str]] = set()

    def need(self, job: int, digest: str) -> None:
        self._needs.add((job, digest))

    def add(self, content: bytes) -> str:
        digest = digest_of(content)
        self._contents[digest] = content
        return digest

    def spec(self, job: int, action: dict[str, Any]) -> str:
        """The action's text, with its bulky parts moved to parcels, so that no grant is large."""
        text = orjson.dumps(action)
        if len(text) <= _LARGEST_INLINE_BYTES:
            return text.decode()
        action, moved = dict(action), dict(action.get("parcelled", {}))
        for key in action.keys() & _BULKY_KEYS:
            if len(part := orjson.dumps(action[key])) > _LARGEST_INLINE_BYTES // len(_BULKY_KEYS):
                moved[key] = self.add(part)
                self.need(job, moved[key])
                del action[key]
        return orjson.dumps(action | {"parcelled": moved} if moved else action).decode()

    def store(self, connection: Connection) -> None:
        if not self._needs:
            return
        if connection.dialect.name == "postgresql":
            connection.execute(select(func.pg_advisory_xact_lock_shared(_PRUNING_LOCK)))
        missing = {digest for _, digest in self._needs}
        for digests in chunks(list(missing)):
            stored = select(Parcel.digest).where(Parcel.digest.in_(digests), Parcel.piece == 0)
            missing.difference_update(connection.scalars(stored))
        if unsent := missing - self._contents.keys():
            raise lacking(min(unsent))
        for digest in sorted(missing):
            content = self._contents[digest]
            starts = range(0, max(len(content), 1), PIECE_BYTES)
            pieces = (
                (digest, piece, start == starts[-1], content[start : start + PIECE_BYTES])
                for piece, start in enumerate(starts)
            )
            insert_rows(connection, Parcel, pieces, _ONCE)
        insert_rows(connection, JobParcel, self._needs, _ONCE)


def lacking(digest: str) -> ConflictError:
    return ConflictError(f"the coordinator lacks {digest}: send it in `parcels`")


def piece(connection: Connection, cluster: str, job: int, digest: str, number: int) -> Piece | None:
    """Only for a cluster at which tasks of a job that needs the parcel may run."""
    wanted = {"cluster": cluster, "job": job, "digest": digest, "piece": number}
    row = connection.execute(_PIECE, wanted).first()
    return Piece(*row) if row else None


def release(connection: Connection, jobs: Any) -> None:
    """Forget what the selected jobs need, and delete the parcels that no other job does."""
    digests: Collection[str] = set(
        connection.scalars(select(JobParcel.digest).where(JobParcel.job_id.in_(jobs)))
    )
    if not digests:
        return
    if connection.dialect.name == "postgresql":  # a submission may be counting on one of them
        connection.execute(select(func.pg_advisory_xact_lock(_PRUNING_LOCK)))
    connection.execute(delete(JobParcel).where(JobParcel.job_id.in_(jobs)))
    needed = exists().where(JobParcel.digest == Parcel.digest)
    for some in chunks(digests):
        connection.execute(delete(Parcel).where(Parcel.digest.in_(some), ~needed))
