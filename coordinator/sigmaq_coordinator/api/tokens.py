"""Making, changing and revoking tokens."""

from typing import Annotated, Any

from fastapi import APIRouter
from pydantic import BaseModel, ConfigDict, Field, StrictBool

from sigmaq import limits
from sigmaq.errors import ConflictError
from sigmaq.model import fields
from sigmaq_coordinator.api.access import ADMIN_NAME, Admin
from sigmaq_coordinator.api.parameters import NameInPath
from sigmaq_coordinator.api.schemas import Time
from sigmaq_db import disk, tokens
from sigmaq_db.database import Connection
from sigmaq_db.tokens import Role

router = APIRouter(tags=["operations"])

_Share = Annotated[float, Field(strict=True, ge=limits.MIN_SHARE, le=limits.MAX_SHARE)]
_MaxQueued = Annotated[int, Field(strict=True, ge=0, le=limits.MAX_QUEUED)]
_MaxStored = Annotated[int, Field(strict=True, ge=0, le=limits.MAX_STORED_BYTES)]


class TokenRequest(BaseModel):
    model_config = ConfigDict(
        extra="forbid", json_schema_extra={"examples": [{"name": "monitoring", "role": "read"}]}
    )

    name: fields.Name
    role: Role
    cluster: fields.Name | None = Field(default=None, description="For the worker role.")
    share: _Share | None = Field(default=None, description="1 by default.")
    max_queued: _MaxQueued | None = Field(default=None, description="Tasks; null for no limit.")
    max_stored: _MaxStored | None = Field(default=None, description="Bytes; null for no limit.")


class TokenChange(BaseModel):
    """What is left out stays as it is."""

    model_config = ConfigDict(extra="forbid", json_schema_extra={"examples": [{"share": 2}]})

    share: _Share = limits.DEFAULT_SHARE
    max_queued: _MaxQueued | None = Field(default=None, description="Null lifts the limit.")
    max_stored: _MaxStored | None = Field(default=None, description="Bytes; null lifts the limit.")
    new_secret: StrictBool = False


class Token(BaseModel):
    name: str
    role: Role
    created_at: Time
    cluster: str | None
    share: float | None = Field(description="Null for the roles that do not submit.")
    max_queued: int | None
    max_stored: int | None = Field(description="In bytes.")
    stored_bytes: int = Field(description="What its jobs keep in the database, until pruned.")


class NewToken(Token):
    token: str = Field(description="Shown this once.")
    url: str | None = Field(description="Where this coordinator listens, behind any proxy.")


class ChangedToken(Token):
    token: str | None = Field(description="The new secret, if one was asked for.")


class Tokens(BaseModel):
    tokens: list[Token]


@router.get("/tokens", response_model=Tokens)
def list_tokens(caller: Admin) -> Any:
    """The tokens' names, roles and limits."""
    with caller.coordinator.database.read() as connection:
        return {"tokens": tokens.listing(connection)}


@router.post("/tokens", status_code=201, response_model=NewToken)
def create_token(body: TokenRequest, caller: Admin) -> Any:
    """Make a token. Only its digest is stored."""
    if body.name == ADMIN_NAME:
        raise ConflictError(f"{ADMIN_NAME} is the coordinator's own token: pick another name")
    holder = tokens.Holder(**body.model_dump())
    with caller.coordinator.database.write() as connection:
        secret = tokens.create(connection, holder, caller.coordinator.clock.now())
        return tokens.describe(connection, body.name) | {
            "token": secret,
            "url": caller.coordinator.settings.url,
        }


@router.patch("/tokens/{name:path}", response_model=ChangedToken)
def update_token(name: NameInPath, body: TokenChange, caller: Admin) -> Any:
    """Change a token's share, limits or secret. Its holder keeps their jobs."""
    if name == ADMIN_NAME:
        raise ConflictError(
            f"{ADMIN_NAME} is the coordinator's own token, which has share 1 and no limit: "
            "submit with one from `sigmaq token create`"
        )
    given = body.model_dump(exclude_unset=True, exclude={"new_secret"})

    def change(connection: Connection) -> dict[str, Any]:
        tokens.set_limits(connection, name, given)
        secret = tokens.renew(connection, name) if body.new_secret else None
        return tokens.describe(connection, name) | {"token": secret}

    return disk.write_urgently(caller.coordinator.database, change)


@router.delete("/tokens/{name:path}", status_code=204)
def revoke_token(name: NameInPath, caller: Admin) -> None:
    """Revoke a token, at once and on every coordinator."""
    disk.write_urgently(caller.coordinator.database, lambda link: tokens.revoke(link, name))
