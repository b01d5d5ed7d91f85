"""Planning a workload offline: `plan` and `bound`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from sigmaq.errors import InputError
from sigmaq.formats.bulk import collector_paused
from sigmaq.formats.workloads import Source, as_workload
from sigmaq.kernels.compiling import announcing
from sigmaq.model import Workload
from sigmaq.scheduling.bounds.lower_bounds import solve_lp
from sigmaq.scheduling.bounds.lp1 import DEFAULT_GAP, MOST_ROUNDS
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.named_placements import Placements
from sigmaq.scheduling.policy import Algorithm, require_algorithm
from sigmaq.scheduling.problem.flatten import Flat, flatten
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.schedule import Schedule
from sigmaq.scheduling.solve import Solution, budget_for, solve
from sigmaq.scheduling.warming import load_lp, load_solver

NAMING = 0.25  # Adding names to a solution takes about this share of the time that `flatten` took.


@dataclass(frozen=True)
class Bound:
    """A bracket on the optimum of LP1. No schedule has an objective below `lower`."""

    lower: float
    upper: float  # This is the value of `point`. The best schedule may be above it.
    gap: float  # The gap is upper ÷ lower − 1.
    point: dict[str, float] = field(repr=False)  # These completion times, by job, satisfy LP1.

    def to_dict(self) -> dict[str, Any]:
        return {"lower": self.lower, "upper": self.upper, "gap": self.gap, "point": self.point}


def plan(
    workload: Source,
    algorithm: Algorithm = "auto",
    *,
    time_limit: float | None = None,
    seed: int = 0,
) -> Schedule:
    """Schedule a workload, given as a `Workload`, as plain data or as the path of a file.

    `time_limit` is the most seconds that `auto` (2 by default) or `cc-lp` takes, unless its first
    schedule takes longer. Reading the workload and compiling, which happens once, are outside it.
    """
    schedule, _ = timed_plan(workload, algorithm, time_limit, seed)
    return schedule


def timed_plan(
    workload: Source,
    algorithm: Algorithm,
    time_limit: float | None,
    seed: int,
    announce: Callable[[], object] | None = None,
) -> tuple[Schedule, float]:
    """Run `plan`, and also return the seconds that count against its time limit."""
    require_algorithm(algorithm)
    _require_amount("the time limit", time_limit)
    workload = as_workload(workload)
    began = perf_counter()
    with collector_paused():
        flat = flatten(workload)
    problem = flat.problem
    flattening = perf_counter() - began
    releases = bool(problem.instance.release.any())
    prepare(algorithm, announce, not problem.is_plain, bool(problem.demands), releases)
    began = perf_counter()
    budget = budget_for(algorithm, time_limit).less((1 + NAMING) * flattening)
    solution = solve(problem, algorithm, budget, seed=seed, offline=True)
    schedule = _named(workload, algorithm, flat, solution)
    return schedule, flattening + perf_counter() - began


def _named(workload: Workload, algorithm: Algorithm, flat: Flat, solution: Solution) -> Schedule:
    """Turn a solution's arrays into a schedule that names its jobs and clusters."""
    jobs = [job.name for job in workload.jobs]
    clusters = [cluster.name for cluster in workload.clusters]
    names, ordered = np.array(jobs, object), flat.problem.pinned.instance
    return Schedule(
        algorithm=algorithm,
        objective=solution.objective,
        lower_bound=solution.lower_bound,
        guarantee=solution.guarantee,
        weighted_lateness=_weighted_lateness(workload, flat.problem.instance, solution),
        orders={
            cluster: names[ordered.job[order]].tolist()
            for cluster, order in zip(clusters, solution.orders, strict=True)
        },
        completion=dict(zip(jobs, solution.completion.tolist(), strict=True)),
        placements=Placements(names, clusters, flat, solution),
    )


def bound(workload: Source, gap: float = DEFAULT_GAP, *, time_limit: float | None = None) -> Bound:
    """Solve LP1 until `upper` is within `gap` of `lower`; small workloads are solved exactly.

    For pipelines, LP1 also has each job end after its parents; for movable and wide tasks, it has
    pools in place of clusters. Either is solved only to `gap`.

    The result's own `gap` is what was reached, which is more if time or rounds ran out.
    """
    _require_amount("the gap", gap)
    _require_amount("the time limit", time_limit)
    workload = as_workload(workload)
    problem = flatten(workload).problem
    load_lp(not problem.is_plain, bool(problem.demands))
    bracket = solve_lp(problem, gap, MOST_ROUNDS, Budget(time_limit))
    point = dict(zip((job.name for job in workload.jobs), bracket.point.tolist(), strict=True))
    lower = (
        bracket.upper
        if math.isclose(bracket.lower, bracket.upper, rel_tol=1e-12)
        else bracket.lower
    )
    return Bound(lower, bracket.upper, bracket.gap, point)


def prepare(
    algorithm: Algorithm,
    announce: Callable[[], object] | None = None,
    pipelines: bool = False,
    demands: bool = False,
    releases: bool = True,
) -> None:
    """Load the kernels that `plan` needs. `announce` is called first if any must be compiled.

    The last three arguments say what the workload has. `demands` means movable or wide tasks.
    """
    with announcing(announce):
        load_solver(algorithm, True, pipelines, demands)
        if releases:
            load_solver(algorithm, True, pipelines, demands, releases)


def _require_amount(name: str, value: float | None) -> None:
    if value is not None and not 0 <= value < math.inf:
        raise InputError(f"{name} is {value}, but must be a finite number, 0 or more")


def _weighted_lateness(workload: Workload, instance: Instance, solution: Solution) -> float | None:
    has_due = np.array([job.due is not None for job in workload.jobs])
    lateness = instance.weight * np.maximum(solution.completion - instance.due, 0)
    return float(lateness[has_due].sum()) if has_due.any() else None
