"""Who is asking, and whether they may."""

import hmac
from collections.abc import Awaitable, Callable
from typing import Annotated, NamedTuple

from fastapi import Depends, HTTPException, Request, Security
from fastapi.concurrency import run_in_threadpool
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from sigmaq_coordinator.service import Coordinator
from sigmaq_db import tokens
from sigmaq_db.tokens import Role

ADMIN_NAME = "admin"

_RANKS: dict[Role, int] = {"read": 0, "submit": 1, "admin": 2}
_BEARER = HTTPBearer(auto_error=False, description="A token with the read, submit or admin role.")


class Caller(NamedTuple):
    name: str
    role: Role
    coordinator: Coordinator


def _requiring(role: Role) -> Callable[..., Awaitable[Caller]]:
    async def caller(
        request: Request, given: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)]
    ) -> Caller:
        if given is None:
            raise _unknown("a token is needed: send `Authorization: Bearer TOKEN`")
        found = await _identify(request.app.state.coordinator, given.credentials)
        if _RANKS[found.role] < _RANKS[role]:
            raise HTTPException(403, f"this needs the {role} role, and the token has {found.role}")
        return found

    return caller


async def _identify(coordinator: Coordinator, secret: str) -> Caller:
    if hmac.compare_digest(secret.encode(), coordinator.settings.admin_token.encode()):
        return Caller(ADMIN_NAME, "admin", coordinator)

    def look_up() -> tuple[str, Role] | None:
        with coordinator.database.read() as connection:
            return tokens.find(connection, secret)

    if found := await run_in_threadpool(look_up):
        return Caller(*found, coordinator)
    raise _unknown("the token is wrong, or has been revoked")


def _unknown(message: str) -> HTTPException:
    return HTTPException(401, message, headers={"WWW-Authenticate": "Bearer"})


# The scopes only name the role in the OpenAPI description.
Reader = Annotated[Caller, Security(_requiring("read"), scopes=["read"])]
Submitter = Annotated[Caller, Security(_requiring("submit"), scopes=["submit"])]
Admin = Annotated[Caller, Security(_requiring("admin"), scopes=["admin"])]
