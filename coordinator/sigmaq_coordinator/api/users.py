"""Who shares the service, and how much of it each has used."""

from typing import Any

from fastapi import APIRouter
from pydantic import BaseModel, Field

from sigmaq_coordinator.api.access import Reader
from sigmaq_coordinator.api.schemas import User
from sigmaq_coordinator.state.use import HALF_LIFE_SECONDS
from sigmaq_db import machine_use

router = APIRouter(tags=["operations"])


class Users(BaseModel):
    fair_share: bool = Field(description="Whether this coordinator divides machines by shares.")
    half_life: float = Field(description="The seconds in which use fades to half.")
    users: list[User]


@router.get("/users", response_model=Users)
def list_users(caller: Reader) -> Any:
    """Each user's share, recent use and queued tasks, the heaviest user first."""
    with caller.coordinator.database.read() as connection:
        users = machine_use.users(connection)
    fair_share = caller.coordinator.settings.policy.fair_share
    return {"fair_share": fair_share, "half_life": HALF_LIFE_SECONDS, "users": users}
