"""Clusters and their hosts. Docstrings and descriptions are also the HTTP API's documentation."""

import math
from typing import Self

from pydantic import ConfigDict, Field, model_validator

from sigmaq import limits
from sigmaq.model import fields
from sigmaq.model.base import Model, entries, given, listed_as
from sigmaq.model.shapes import Capacity
from sigmaq.model.validation import RuleError

_SIZES = [given("machines", "integer"), given("speeds", "array")]
_MACHINES = Field(default=None, description="How many tasks can run at once, each at speed 1.")
_SPEEDS = entries(
    "Each machine's speed: a task lasts duration ÷ speed.", limits.MAX_MACHINES, default=None
)


@listed_as("hosts")
class Host(Model):
    """One worker, or `count` alike. A task's CPUs, memory and GPUs all come from one host."""

    model_config = ConfigDict(json_schema_extra={"oneOf": [*_SIZES]})

    machines: fields.Machines | None = _MACHINES
    speeds: list[fields.Speed] | None = _SPEEDS
    memory: fields.Memory | None = Field(
        default=None, description="MiB, or a size such as `64G`; else there is no limit."
    )
    gpus: fields.Gpus = Field(default=0, description="How many GPUs it has.")
    count: fields.Machines = Field(default=1, description="How many such hosts there are.")

    @property
    def machine_count(self) -> int:
        """The number of machines in one host, whatever `count` is."""
        return self.machines or len(self.speeds or ())

    @property
    def machine_speeds(self) -> list[float]:
        return self.speeds or [1.0] * self.machine_count

    @model_validator(mode="after")
    def _has_one_size(self) -> Self:
        _require_one(self, "machines", "speeds")
        return self


@listed_as("clusters")
class Cluster(Model):
    """A site, with `machines` of speed 1, one speed for each machine, or `hosts`."""

    model_config = ConfigDict(json_schema_extra={"oneOf": [*_SIZES, given("hosts", "array")]})

    name: fields.Name = Field(description="Free text, unique within the workload.")
    machines: fields.Machines | None = _MACHINES
    speeds: list[fields.Speed] | None = _SPEEDS
    hosts: list[Host] | None = entries(
        "Its workers, through which machines are numbered in order. Without them it is one host, "
        "with no GPUs and no limit on memory.",
        limits.MAX_MACHINES,
        default=None,
    )

    @property
    def machine_count(self) -> int:
        if self.hosts:
            return sum([host.machine_count * host.count for host in self.hosts])
        return self.machines or len(self.speeds or ())

    @property
    def machine_speeds(self) -> list[float]:
        return [speed for host in hosts_in(self) for speed in host.machine_speeds]

    @model_validator(mode="after")
    def _has_one_size(self) -> Self:
        _require_one(self, "machines", "speeds", "hosts")
        if self.machine_count > limits.MAX_MACHINES:
            limit = f"over the limit of {limits.MAX_MACHINES:,}"
            raise RuleError(f"has {self.machine_count:,} machines, {limit}", too_large=True)
        return self


def kinds_of_host(cluster: Cluster) -> list[Host]:
    """The cluster's `hosts`, each with its `count`. A cluster without `hosts` is one host."""
    return cluster.hosts or [Host.model_construct(machines=cluster.machines, speeds=cluster.speeds)]


def hosts_in(cluster: Cluster) -> list[Host]:
    """The cluster's hosts, each repeated `count` times. Callers must not apply `count` again."""
    return [host for host in kinds_of_host(cluster) for _ in range(host.count)]


def capacities_of(cluster: Cluster) -> list[Capacity]:
    """The capacity of each host, with machines numbered from 0 across the whole cluster."""
    found, first = [], 0
    for host in hosts_in(cluster):
        machines = tuple(range(first, first + host.machine_count))
        found.append(Capacity(machines, host.memory or math.inf, host.gpus))
        first += len(machines)
    return found


def _require_one(model: Model, *keys: str) -> None:
    present = [key for key in keys if getattr(model, key)]
    if len(present) > 1:
        raise RuleError(f"has both {present[0]} and {present[1]}: keep one")
    if not present:
        raise RuleError("needs machines, such as 8, or speeds, such as [2, 1, 1]")
