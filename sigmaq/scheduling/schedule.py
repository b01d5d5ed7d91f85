"""The result of planning, simulating or running a workload. This file loads no numba or numpy."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, Self


class _Items(NamedTuple):
    job: str
    cluster: str  # The task ran at this cluster.
    task: int  # This is the task's index in its subjob, in file order.
    machine: int  # This is the machine's index in the cluster's speeds, as written.
    start: float
    end: float


class Placement(_Items):
    """Where and when one task runs.

    As a tuple it has six items. `subjob` and `machines` are only attributes, like the later
    fields of `os.stat_result`, so programs that unpack it or use `_asdict` see just those six.
    """

    subjob: int = 0  # This is the subjob's position in its job.
    _machines: tuple[int, ...] | None = None

    def __new__(
        cls,
        job: str,
        cluster: str,
        task: int,
        machine: int,
        start: float,
        end: float,
        subjob: int = 0,
        machines: Iterable[int] | None = None,
    ) -> Self:
        self = tuple.__new__(cls, (job, cluster, task, machine, start, end))
        if machines is not None and (machines := tuple(machines)) != (machine,):
            vars(self).update(subjob=subjob, _machines=machines)
        elif subjob:
            object.__setattr__(self, "__dict__", _shared_attributes(subjob))
        return self

    @property
    def machines(self) -> tuple[int, ...]:
        """All the machines that the task held, of which `machine` is the first."""
        return self._machines or (self.machine,)

    def _replace(self, /, **changes: Any) -> Self:
        kept: dict[str, Any] = {"subjob": self.subjob, "machines": self._machines}
        return type(self)(**self._asdict() | kept | changes)

    __replace__ = _replace

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a placement's {name} cannot be set: use _replace")

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, subjob={self.subjob}, machines={self.machines})"

    def to_dict(self) -> dict[str, Any]:
        return {
            "job": self.job,
            "subjob": self.subjob,
            "cluster": self.cluster,
            "task": self.task,
            "machine": self.machine,
            "machines": list(self.machines),
            "start": self.start,
            "end": self.end,
        }


@lru_cache(maxsize=1024)
def _shared_attributes(subjob: int) -> dict[str, int]:
    """Share one dictionary among placements, as one each would double their memory."""
    return {"subjob": subjob}


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """A placement for every task, and figures that say how good the schedule is."""

    algorithm: str
    objective: float  # The objective is Σ weight × max(completion, due).
    lower_bound: float | None = None  # No schedule has a lower objective.
    guarantee: float | None = None  # This ratio to the optimum is proven, where it is given.
    weighted_lateness: float | None = None  # This covers the jobs that have a due date, if any do.
    orders: Mapping[str, Sequence[str]] | None = field(default=None, repr=False)
    completion: Mapping[str, float] = field(repr=False)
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
        """Return the figures without the placements, ready for JSON."""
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
        """Return the document that `--json` prints."""
        document = self.summary()
        if self.orders is not None:
            document["orders"] = {cluster: list(jobs) for cluster, jobs in self.orders.items()}
        document["completion"] = dict(self.completion)
        document["placements"] = [placement.to_dict() for placement in self.placements]
        return document
