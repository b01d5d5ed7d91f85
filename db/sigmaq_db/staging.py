"""Writing a large batch's tasks and actions ahead, in short transactions that block nobody.

Tasks and actions are reached only through their subjobs, so nobody sees them until the batch's last
transaction adds its jobs and subjobs. The batch thus still appears whole or not at all. A row of
`staged_batches` names what was written ahead, so that it can be deleted after a failure or a crash.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from sqlalchemy import Connection, delete, insert, or_, select, update

from sigmaq_db import counters, disk
from sigmaq_db.bulk import chunks, insert_rows
from sigmaq_db.counters import Ids
from sigmaq_db.database import Database, DatabaseError
from sigmaq_db.erasing import erase_tasks
from sigmaq_db.models import Action, StagedBatch, Task
from sigmaq_db.rows import ActionRow

Clock = Callable[[], float]

# A piece of either size takes some tens of milliseconds to write.
_ROWS_IN_A_PIECE = 10_000
_BYTES_IN_A_PIECE = 4 * 2**20
# A batch that has had no piece for this long is taken to have lost its coordinator. If that is
# mistaken, its submission fails and is repeated, so no partial batch can result.
_ABANDONED_AFTER_SECONDS = 60.0


class Staging:
    """One batch that is being written ahead."""

    def __init__(self, database: Database, ids: Ids, clock: Clock) -> None:
        self.ids = ids
        self._database = database
        self._clock = clock
        self._is_live = (StagedBatch.id == ids.batch) & StagedBatch.written_at.is_not(None)

    def write(self, actions: Iterable[ActionRow], tasks: Iterable[Sequence[Any]]) -> None:
        """Write the rows in pieces.

        Each piece is built before its transaction begins, so the write lock is held briefly.
        """
        for some_actions in _pieces_of(actions):
            self._write_piece(Action, some_actions)
        for some_tasks in chunks(tasks, _ROWS_IN_A_PIECE):
            self._write_piece(Task, some_tasks)

    def finish(self, connection: Connection) -> None:
        """Keep what was written. Call this in the transaction that adds the batch's subjobs."""
        _require_live(connection.execute(delete(StagedBatch).where(self._is_live)).rowcount)

    def _write_piece(self, model: type[Action | Task], rows: Sequence[Sequence[Any]]) -> None:
        renewal = update(StagedBatch).where(self._is_live).values(written_at=self._clock())
        with self._database.write() as connection:
            _require_live(connection.execute(renewal).rowcount)
            insert_rows(connection, model, rows)


@contextmanager
def staged(database: Database, jobs: int, subjobs: int, clock: Clock) -> Iterator[Staging]:
    """Give a new batch its ids. What it writes is deleted unless `Staging.finish` commits."""
    with database.write() as connection:
        ids = counters.allocate(connection, jobs, subjobs)
        span = {"first_subjob": ids.first_subjob, "last_subjob": ids.first_subjob + subjobs - 1}
        connection.execute(insert(StagedBatch).values(id=ids.batch, written_at=clock(), **span))
    try:
        yield Staging(database, ids, clock)
    finally:
        with suppress(DatabaseError):  # The next large batch, or `prune`, deletes what is left.
            discard_abandoned(database, clock(), also=ids.batch)


def discard_abandoned(database: Database, now: float, also: int | None = None) -> None:
    """Delete what was written ahead for batches that will never be finished, or for `also`."""
    abandoned = or_(
        StagedBatch.written_at.is_(None),
        StagedBatch.written_at < now - _ABANDONED_AFTER_SECONDS,
        StagedBatch.id == also,
    )
    with database.read() as connection:
        if not connection.execute(select(StagedBatch.id).where(abandoned)).first():
            return

    def mark(connection: Connection) -> Sequence[Any]:
        """Mark the batches as abandoned, so that any further piece, or `finish`, fails."""
        connection.execute(update(StagedBatch).where(abandoned).values(written_at=None))
        marked = select(StagedBatch.__table__).where(StagedBatch.written_at.is_(None))
        return connection.execute(marked).all()

    # These writes are urgent, because the abandoned rows may be what has filled the disk.
    for batch in disk.write_urgently(database, mark):
        erase_tasks(database, batch.first_subjob, batch.last_subjob)
        disk.write_urgently(database, partial(_forget, batch=batch.id))


def _forget(connection: Connection, batch: int) -> None:
    connection.execute(delete(StagedBatch).where(StagedBatch.id == batch))


def _pieces_of(actions: Iterable[ActionRow]) -> Iterator[list[ActionRow]]:
    piece, size = list[ActionRow](), 0
    for action in actions:
        piece.append(action)
        size += len(action.spec)
        if size >= _BYTES_IN_A_PIECE or len(piece) == _ROWS_IN_A_PIECE:
            yield piece
            piece, size = [], 0
    if piece:
        yield piece


def _require_live(rows_found: int) -> None:
    if not rows_found:
        raise DatabaseError("database: a large submission stalled for too long, and was discarded")
