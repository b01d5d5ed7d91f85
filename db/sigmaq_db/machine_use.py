"""Users' recent use of the machines, as the planning coordinator last counted it."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from sqlalchemy import Connection, delete, select, text

from sigmaq_db.bulk import insert_rows
from sigmaq_db.models import MachineUse

_SHARES = text("SELECT * FROM user_shares ORDER BY recent_machine_seconds DESC, name")
_ALLOTTED = select(MachineUse.submitter, MachineUse.cluster, MachineUse.allotted).where(
    MachineUse.allotted.is_not(None)
)


class UseRecord(NamedTuple):
    """A row of `machine_use`."""

    submitter: str
    cluster: str
    seconds: float
    excess: float
    allotted: int | None
    counted_at: float


def load(connection: Connection) -> list[UseRecord]:
    return [UseRecord(*row) for row in connection.execute(select(MachineUse.__table__))]


def replace(connection: Connection, records: Iterable[UseRecord]) -> None:
    connection.execute(delete(MachineUse))
    insert_rows(connection, MachineUse, records)


def users(connection: Connection) -> list[dict[str, Any]]:
    """Return the rows of `user_shares`, each with the user's `allotted` machines by cluster."""
    allotted = defaultdict[str, dict[str, Any]](dict)
    for user, cluster, machines in connection.execute(_ALLOTTED.order_by(MachineUse.cluster)):
        allotted[user][cluster] = machines
    return [row._asdict() | {"allotted": allotted[row.name]} for row in connection.execute(_SHARES)]
