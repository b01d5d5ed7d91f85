"""Access tokens. Only their digests are stored."""

import hashlib
import secrets
from typing import Any, Literal

from sqlalchemy import Connection, bindparam, delete, select

from sigmaq.errors import ConflictError, NotFoundError
from sigmaq.text.wording import quote
from sigmaq_db.bulk import insert_rows
from sigmaq_db.models import Token

Role = Literal["read", "submit", "admin"]

_FIND = select(Token.name, Token.role).where(Token.digest == bindparam("digest"))


def new_secret() -> str:
    return f"sq_{secrets.token_urlsafe(32)}"


def create(connection: Connection, name: str, role: Role, now: float) -> str:
    secret = new_secret()
    insert_rows(connection, Token, [(name, _digest(secret), role, now)], "ON CONFLICT DO NOTHING")
    if not find(connection, secret):
        raise ConflictError(
            f"there is a token named {quote(name)}: revoke it, or pick another name"
        )
    return secret


def find(connection: Connection, secret: str) -> tuple[str, Role] | None:
    row: Any = connection.execute(_FIND, {"digest": _digest(secret)}).first()
    return (row.name, row.role) if row else None


def listing(connection: Connection) -> list[dict[str, Any]]:
    query = select(Token.name, Token.role, Token.created_at).order_by(Token.name)
    return [row._asdict() for row in connection.execute(query)]


def revoke(connection: Connection, name: str) -> None:
    if not connection.execute(delete(Token).where(Token.name == name)).rowcount:
        raise NotFoundError(f"there is no token named {quote(name)}: `sigmaq token list` has them")


def _digest(secret: str) -> str:
    # 256 random bits cannot be guessed, so a slow hash would only slow each request.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
