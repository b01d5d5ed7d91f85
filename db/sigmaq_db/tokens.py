"""Access tokens. Only their digests are stored."""

import hashlib
import secrets
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from sqlalchemy import Connection, bindparam, delete, select, update

from sigmaq.errors import ConflictError, InputError, NotFoundError
from sigmaq.limits import DEFAULT_SHARE
from sigmaq.text.wording import quote
from sigmaq_db import counters, stored_bytes
from sigmaq_db.bulk import insert_rows
from sigmaq_db.models import Token

Role = Literal["read", "user", "submit", "admin", "worker"]

_SUBMITTING: tuple[Role, ...] = ("user", "submit", "admin")


class Holder(NamedTuple):
    """Whom a token stands for, and within which limits."""

    name: str
    role: Role
    cluster: str | None = None  # A worker token may join only this cluster.
    share: float | None = None  # None for the roles that do not submit
    max_queued: int | None = None
    # A user token owns its name's batches from this one on; the earlier are a former holder's.
    first_batch: int | None = None
    max_stored: int | None = None  # in bytes

    @property
    def confined(self) -> bool:
        """Whether it may change, and read the output of, only its own jobs."""
        return self.role == "user"


_HOLDERS = select(*(Token.__table__.columns[name] for name in Holder._fields))
_FIND = _HOLDERS.where(Token.digest == bindparam("digest"))
_LISTING = _HOLDERS.add_columns(Token.created_at, Token.stored_bytes).order_by(Token.name)
_SHARES = select(Token.name, Token.share).where(Token.share != DEFAULT_SHARE)


def new_secret() -> str:
    return f"sq_{secrets.token_urlsafe(32)}"


def create(connection: Connection, holder: Holder, now: float) -> str:
    """Store a new token for the holder, and return its secret."""
    _check(holder)
    secret = new_secret()
    share = (holder.share or DEFAULT_SHARE) if holder.role in _SUBMITTING else None
    first_batch = counters.next_batch(connection) if holder.role == "user" else None
    values = holder._replace(share=share, first_batch=first_batch)._asdict()
    values |= {"digest": _digest(secret), "created_at": now, "stored_bytes": 0}
    row = tuple(values[column.name] for column in Token.__table__.columns)
    insert_rows(connection, Token, [row], "ON CONFLICT DO NOTHING")
    if not find(connection, secret):
        raise ConflictError(
            f"there is a token named {quote(holder.name)}: change it with `sigmaq token update`, "
            "revoke it, or pick another name"
        )
    stored_bytes.recount(connection, holder.name)
    return secret


def find(connection: Connection, secret: str) -> Holder | None:
    row = connection.execute(_FIND, {"digest": _digest(secret)}).first()
    return Holder(*row) if row else None


def still_valid(connection: Connection, secrets: Iterable[str]) -> set[str]:
    """Return those of the secrets that belong to a worker token that still exists."""
    digests = set(connection.scalars(select(Token.digest).where(Token.role == "worker")))
    return {secret for secret in secrets if _digest(secret) in digests}


def describe(connection: Connection, name: str) -> dict[str, Any]:
    if row := connection.execute(_LISTING.where(Token.name == name)).first():
        return row._asdict()
    raise _missing(name)


def listing(connection: Connection) -> list[dict[str, Any]]:
    return [row._asdict() for row in connection.execute(_LISTING)]


def shares(connection: Connection) -> dict[str, float]:
    """Return each token's share by name, leaving out those that have `DEFAULT_SHARE`."""
    return {row.name: row.share for row in connection.execute(_SHARES)}


def set_limits(connection: Connection, name: str, limits: dict[str, Any]) -> None:
    """Change any of the token's `share`, `max_queued` and `max_stored`."""
    present = describe(connection, name)
    _check(Holder(name, present["role"], present["cluster"], **limits))
    if limits:
        connection.execute(update(Token).where(Token.name == name).values(limits))


def renew(connection: Connection, name: str) -> str:
    """Replace the token's secret and return the new one. The holder keeps their jobs."""
    secret = new_secret()
    connection.execute(update(Token).where(Token.name == name).values(digest=_digest(secret)))
    return secret


def revoke(connection: Connection, name: str) -> None:
    if not connection.execute(delete(Token).where(Token.name == name)).rowcount:
        raise _missing(name)


def _check(holder: Holder) -> None:
    if holder.role == "worker" and holder.cluster is None:
        raise InputError("a worker token is for one cluster: name it with --cluster NAME")
    if holder.role != "worker" and holder.cluster is not None:
        raise InputError(f"--cluster is for --role worker, and this token's role is {holder.role}")
    limits = {holder.share, holder.max_queued, holder.max_stored} - {None}
    if limits and holder.role not in _SUBMITTING:
        raise InputError(
            f"a {holder.role} token submits nothing, so it takes no --share, --max-queued or "
            "--max-stored"
        )


def _missing(name: str) -> NotFoundError:
    return NotFoundError(f"there is no token named {quote(name)}: `sigmaq token list` has them")


def _digest(secret: str) -> str:
    # 256 random bits cannot be guessed, so a slow hash would only slow each request.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
