"""Authentication of API requests, and the role that each kind of route requires."""

import hmac
from collections.abc import Awaitable, Callable
from typing import Annotated, NamedTuple

from fastapi import Depends, HTTPException, Request, Security
from fastapi.concurrency import run_in_threadpool
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from sigmaq_coordinator import privacy
from sigmaq_coordinator.service import Coordinator
from sigmaq_db import tokens
from sigmaq_db.database import Connection
from sigmaq_db.tokens import Holder, Role

ADMIN_NAME = "admin"

_RANKS: dict[Role, int] = {"read": 0, "user": 1, "submit": 2, "admin": 3}
_ADMIN = Holder(ADMIN_NAME, "admin")
_BEARER = HTTPBearer(auto_error=False, description="A read, user, submit or admin token.")


class Caller(NamedTuple):
    holder: Holder
    coordinator: Coordinator
    secret: str | None  # None for the coordinator's own token

    @property
    def name(self) -> str:
        return self.holder.name

    @property
    def trouble(self) -> str | None:
        return privacy.trouble(self.holder, self.coordinator.trouble)


def _requiring(role: Role, *, remember: bool = False) -> Callable[..., Awaitable[Caller]]:
    """Return a dependency that identifies the caller and requires at least `role`.

    With `remember`, a token is looked up only once, so the route must check for revocation.
    """

    async def caller(
        request: Request, given: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]
    ) -> Caller:
        if given is None:
            raise _unknown("a token is needed: send `Authorization: Bearer TOKEN`")
        coordinator = request.app.state.coordinator
        secret, known = given.credentials, request.app.state.known_waiters if remember else {}
        found = known[secret] = known.get(secret) or await _identify(coordinator, secret)
        if found.role == "worker":
            raise HTTPException(
                403, f"a worker token is only for `sigmaq worker`, and this needs the {role} role"
            )
        if _RANKS[found.role] < _RANKS[role]:
            needed = "user or submit" if role == "user" else role
            raise HTTPException(
                403, f"this needs the {needed} role, and the token has {found.role}"
            )
        return Caller(found, coordinator, None if found is _ADMIN else secret)

    return caller


async def _identify(coordinator: Coordinator, secret: str) -> Holder:
    if hmac.compare_digest(secret.encode(), coordinator.settings.admin_token.encode()):
        return _ADMIN

    def look_up() -> Holder:
        with coordinator.database.read() as connection:
            return require_token(connection, secret)

    return await run_in_threadpool(look_up)


def require_token(connection: Connection, secret: str) -> Holder:
    if found := tokens.find(connection, secret):
        return found
    raise _unknown("the token is wrong, or has been revoked")


def _unknown(message: str) -> HTTPException:
    return HTTPException(401, message, headers={"WWW-Authenticate": "Bearer"})


# The scopes only name the role in the OpenAPI description.
Reader = Annotated[Caller, Security(_requiring("read"), scopes=["read"])]
# A `Waiter` is a reader whose token may have been revoked since it was looked up. Use it only on
# routes that answer through `Holding`, which checks the token before each answer.
Waiter = Annotated[Caller, Security(_requiring("read", remember=True), scopes=["read"])]
Submitter = Annotated[Caller, Security(_requiring("user"), scopes=["user"])]
Admin = Annotated[Caller, Security(_requiring("admin"), scopes=["admin"])]
