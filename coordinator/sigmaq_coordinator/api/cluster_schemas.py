"""The API's documents about clusters and their plan. Fields may be added, but never removed."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from sigmaq import limits
from sigmaq.model import Host, fields
from sigmaq_coordinator.api.schemas import AttemptState, Time


class Machines(BaseModel):
    """One of `machines`, `speeds` and `hosts`."""

    model_config = ConfigDict(extra="forbid", json_schema_extra={"examples": [{"machines": 8}]})
    name: fields.Name | None = Field(default=None, description="If given, the name in the path.")
    machines: fields.Machines | None = None
    speeds: list[fields.Speed] | None = Field(
        default=None, min_length=1, max_length=limits.MAX_MACHINES, fail_fast=True
    )
    hosts: list[Host] | None = Field(
        default=None, min_length=1, max_length=limits.MAX_MACHINES, fail_fast=True
    )


class Worker(BaseModel):
    name: str
    machines: list[int]
    speeds: list[float]
    machines_busy: int
    allows: list[str]
    joined_at: Time
    version: str | None = Field(description="Null for the first release, which did not say.")
    state: Literal["up", "resting", "needs_upgrade"]
    trouble: str | None = Field(description="Why it gets no tasks, unless it is up.")
    resting_until: Time | None
    recent_failures: int = Field(description="Attempts that failed on it in the last hour.")
    last_error: str | None
    last_failed_at: Time | None
    memory: int | None = Field(description="MiB; null if there is no limit.")
    memory_busy: int = Field(description="MiB that its running tasks have asked for.")
    gpus: int
    gpus_busy: int
    ends_at: Time | None = Field(description="The end of its lifetime, if it has one.")


class DeclaredHost(BaseModel):
    machines: int
    memory: int | None
    gpus: int


class Cluster(BaseModel):
    name: str
    machines: int = Field(description="Those online or, with no worker up, those declared.")
    machines_online: int
    machines_busy: int = Field(description="Held by running tasks; a wide one holds several.")
    speeds: list[float]
    tasks_queued: int = Field(description="Those that can run only here.")
    work_queued_seconds: float
    draining: bool
    drained_by: str | None = None
    drained_at: Time | None = None
    workers: list[Worker]
    movable_tasks_queued: int = Field(description="Those that may run here or elsewhere.")
    gpus_online: int
    gpus_busy: int
    memory_busy: int = Field(description="MiB that running tasks have asked for.")
    declared_hosts: list[DeclaredHost]


class Clusters(BaseModel):
    clusters: list[Cluster]


class Plan(BaseModel):
    """The latest plan. Its figures cover the work that was left, counted from `planned_at`."""

    algorithm: str
    planned_at: Time | None = None
    objective: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    guarantee: float | None = None
    planning_seconds: float | None = None
    orders: dict[str, list[str]] = Field(default={}, description="Unfinished jobs, by cluster.")
    job_ids: dict[str, list[int]] = Field(default={}, description="The same orders, as ids.")


class Span(BaseModel):
    """A task on a machine, in Unix seconds."""

    job_id: int
    cluster: str
    machine: int
    machines: list[int] = Field(description="All that it holds; `machine` is the first.")
    movable: bool = Field(default=False, description="Whether it could have run elsewhere.")
    state: AttemptState | Literal["planned"]
    start: float
    end: float | None
    expected_end: float | None = Field(
        default=None, description="While it runs, its end by its stated duration."
    )


class Timeline(BaseModel):
    now: float
    spans: list[Span]
    names: dict[int, str] = Field(description="Job names, by id.")
    truncated: bool = Field(description="Whether older attempts were left out.")
