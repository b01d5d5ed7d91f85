"""Brings workers the pieces of parcels that they ask for. Any coordinator can."""

import threading

from sigmaq_db import parcels
from sigmaq_db.database import Database, DatabaseError
from sigmaq_workers.protocol.messages import LinkError
from sigmaq_workers.protocol.parcel_link import ParcelLink

_BLOCK_SECONDS = 2.0
_RETRY_SECONDS = 0.2


def deliver_parcels(redis: str, database: Database, stopping: threading.Event) -> None:
    """Answer workers' requests for pieces of parcels from SQL, until `stopping` is set."""
    link = ParcelLink(redis, timeout=2 * _BLOCK_SECONDS)
    while not stopping.is_set():
        try:
            if wish := link.next_wish(_BLOCK_SECONDS):
                with database.read() as connection:
                    piece = parcels.piece(
                        connection, wish.cluster, wish.job, wish.digest, wish.piece
                    )
                link.answer(wish, piece)
        except (LinkError, DatabaseError):
            # The engine reports the same outage, and the worker asks again.
            stopping.wait(_RETRY_SECONDS)
