"""A cache of the worker tokens in use, rechecked often so that revoking one takes effect."""

import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field

from sigmaq.errors import AccessError
from sigmaq_db import tokens
from sigmaq_db.database import Database, DatabaseError

HOW = "`sigmaq token create NAME --role worker --cluster NAME` makes one"
REVOKED = f"its token is wrong, or has been revoked; {HOW}"
UNCHECKED = "the coordinator cannot check tokens, as its database is away"

_CHECKS_A_LEASE = 4
_SLOWEST_CHECK_SECONDS = 1.0


@dataclass
class Credential:
    """A worker token that has been checked, and is trusted until `good_until`."""

    secret: str = field(repr=False)
    name: str
    cluster: str
    good_until: float
    revoked: bool = False

    @property
    def is_fresh(self) -> bool:
        """Whether the token was checked recently enough to be trusted.

        A coordinator that is cut off from the database must not go on serving a revoked token.
        """
        return time.monotonic() < self.good_until


class Credentials:
    def __init__(self, database: Database, lease: float) -> None:
        self._database = database
        self._lease = lease
        self._known: dict[str, Credential] = {}

    def at_hand(self, secret: str) -> Credential | None:
        """Return a fresh cached credential, so that a worker reconnects without a query."""
        found = self._known.get(secret)
        return found if found and found.is_fresh else None

    def look_up(self, secret: str) -> Credential | None:
        """Check a token in the database, and cache it.

        Return None if the token is unknown, and raise `AccessError` if it is not a worker's.
        """
        good_until = time.monotonic() + self._lease
        with self._database.read() as connection:
            holder = tokens.find(connection, secret)
        if holder is None:
            return None
        if holder.role != "worker" or holder.cluster is None:
            raise wrong_role(holder.role)
        found = self._known.setdefault(
            secret, Credential(secret, holder.name, holder.cluster, good_until)
        )
        found.good_until = good_until
        return found

    def keep_checking(self, stopping: threading.Event) -> None:
        while not stopping.wait(min(self._lease / _CHECKS_A_LEASE, _SLOWEST_CHECK_SECONDS)):
            if self._known:
                with suppress(DatabaseError):  # The engine already reports database outages.
                    self._check()

    def _check(self) -> None:
        good_until, asked = time.monotonic() + self._lease, self._known.copy()
        with self._database.read() as connection:
            valid = tokens.still_valid(connection, asked)
        for secret, each in asked.items():
            if secret in valid:
                each.good_until = good_until
            else:
                each.revoked = True
                del self._known[secret]


def wrong_role(role: str) -> AccessError:
    return AccessError(f"its token has the {role} role, and a worker needs a worker token; {HOW}")
