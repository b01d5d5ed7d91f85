"""How the API tells the planning coordinator of a change, wherever that coordinator runs."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from sqlalchemy import Connection, delete, select

from sigmaq_db import models
from sigmaq_db.bulk import chunks, run_many
from sigmaq_db.reading import IDS

Kind = Literal["batch", "job", "clusters"]

_PENDING = select(models.Notice.__table__).order_by(models.Notice.id)
_CLEAR = delete(models.Notice).where(models.Notice.id.in_(IDS))


class Notice(NamedTuple):
    id: int
    kind: Kind
    subject: int


def post(connection: Connection, kind: Kind, *subjects: int | None) -> None:
    rows = [(kind, subject) for subject in subjects]
    run_many(connection, "INSERT INTO notices (kind, subject) VALUES (?, ?)", rows)


def pending(connection: Connection) -> list[Notice]:
    return [Notice(*row) for row in connection.execute(_PENDING)]


def clear(connection: Connection, ids: Iterable[int]) -> None:
    for some in chunks(ids):
        connection.execute(_CLEAR, {"ids": some})
