"""How the API tells the planning coordinator of a change, wherever that coordinator runs."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from sqlalchemy import Connection, select

from sigmaq_db import models
from sigmaq_db.bulk import run_many

Kind = Literal["batch", "job", "clusters"]

_PENDING = select(models.Notice.__table__).order_by(models.Notice.id)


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
    run_many(connection, "DELETE FROM notices WHERE id = ?", [(id,) for id in ids])
