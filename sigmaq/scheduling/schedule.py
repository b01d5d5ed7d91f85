"""What planning, simulating and running all give back. Importing it loads nothing heavy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Placement(NamedTuple):
    """Where and when one task runs."""

    job: str
    cluster: str
    task: int  # its index in the subjob, in file order
    machine: int  # its index in the cluster's speeds, as written
    start: float
    end: float


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """A placement for every task, and how good the whole is."""

    algorithm: str
    objective: float  # Σ weight × max(completion, due)
    lower_bound: float | None = None  # no schedule has a lower objective
    guarantee: float | None = None  # the proven ratio to the optimum, where there is one
    weighted_lateness: float | None = None  # over the jobs that have a due date, if any do
    orders: Mapping[str, Sequence[str]] | None = field(default=None, repr=False)  # by cluster
    completion: Mapping[str, float] = field(repr=False)  # by job
    placements: Sequence[Placement] = field(repr=False)

    @property
    def gap(self) -> float | None:
        """How far the objective can be above the optimum, as a fraction of it."""
        if self.objective == self.lower_bound:
            return 0.0
        return self.objective / self.lower_bound - 1 if self.lower_bound else None

    @property
    def makespan(self) -> float:
        return max(self.completion.values(), default=0.0)

    def summary(self) -> dict[str, Any]:
        """The figures alone, ready for JSON."""
        return {
            "algorithm": self.algorithm,
            "objective": self.objective,
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            "guarantee": self.guarantee,
            "weighted_lateness": self.weighted_lateness,
            "makespan": self.makespan,
        }

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints."""
        document = self.summary()
        if self.orders is not None:
            document["orders"] = {cluster: list(jobs) for cluster, jobs in self.orders.items()}
        document["completion"] = dict(self.completion)
        document["placements"] = [placement._asdict() for placement in self.placements]
        return document
