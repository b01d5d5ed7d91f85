"""Ids and the epoch. An id is never reused, so a late report cannot land on another job."""

from typing import NamedTuple

from sqlalchemy import Connection, bindparam, case, select, text, update

from sigmaq.errors import SigmaqError
from sigmaq_db.models import Counter

# A paused coordinator must not hold the epoch's row for ever.
_LIMIT_IDLING = text("SELECT set_config('idle_in_transaction_session_timeout', :limit, true)")
_LOCK_EPOCH = select(Counter.value).where(Counter.name == "epoch").with_for_update()
_ALLOCATE = (
    update(Counter)
    .where(Counter.name != "epoch")
    .values(
        value=Counter.value
        + case(
            {"job": bindparam("jobs"), "subjob": bindparam("subjobs")}, value=Counter.name, else_=1
        )
    )
)
_LAST = select(Counter.name, Counter.value)


class DeposedError(SigmaqError):
    """Another coordinator has taken over the planning."""


class Ids(NamedTuple):
    batch: int
    first_job: int
    first_subjob: int


def allocate(connection: Connection, jobs: int, subjobs: int) -> Ids:
    """Reserve ids for a batch with so many jobs and subjobs. Those of each kind are consecutive."""
    connection.execute(_ALLOCATE, {"jobs": jobs, "subjobs": subjobs})
    last = dict(connection.execute(_LAST).all())  # RETURNING needs SQLite 3.35
    return Ids(last["batch"], last["job"] - jobs + 1, last["subjob"] - subjobs + 1)


def next_batch(connection: Connection) -> int:
    """Return the id that the next batch will get."""
    last: int = dict(connection.execute(_LAST).all())["batch"]
    return last + 1


def lock_jobs(connection: Connection, patience: float = 5.0) -> int:
    """Take the lock under which jobs change state, and return the current epoch.

    On SQLite a write holds the whole database already.
    """
    if connection.dialect.name == "postgresql":
        connection.execute(_LIMIT_IDLING, {"limit": str(int(patience * 1000))})
    epoch: int = connection.execute(_LOCK_EPOCH).scalar_one()
    return epoch


def begin_epoch(connection: Connection, now: float) -> int:
    """Store and return a new epoch, which makes `fence` fail for every earlier one."""
    # The epoch follows the clock, so that it exceeds the one in Redis even after the database is
    # restored from a backup.
    epoch = max(lock_jobs(connection) + 1, int(now * 1000))
    connection.execute(update(Counter).where(Counter.name == "epoch").values(value=epoch))
    return epoch


def fence(connection: Connection, epoch: int, patience: float) -> None:
    """Take the lock on jobs, and raise `DeposedError` if `epoch` is no longer the current one."""
    if lock_jobs(connection, patience) != epoch:
        raise DeposedError("another coordinator is planning now")
