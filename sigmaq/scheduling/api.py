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
from sigmaq.model import Workload
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.compiling import announcing
from sigmaq.scheduling.flatten import Flat, flatten
from sigmaq.scheduling.general.graph import Edges
from sigmaq.scheduling.general.problem import Problem
from sigmaq.scheduling.general.relaxation import solve_relaxation
from sigmaq.scheduling.general.solving import solve_general
from sigmaq.scheduling.instance import Instance
from sigmaq.scheduling.lp1 import DEFAULT_GAP, solve_lp1
from sigmaq.scheduling.lp1.bracket import EXACT
from sigmaq.scheduling.lp1.solver import MOST_ROUNDS
from sigmaq.scheduling.measures import measure
from sigmaq.scheduling.orderings import cc_atspt
from sigmaq.scheduling.placements import Placements
from sigmaq.scheduling.policy import Algorithm, require_algorithm
from sigmaq.scheduling.schedule import Schedule
from sigmaq.scheduling.solve import Solution, budget_for, solve_within
from sigmaq.scheduling.warming import load_general_solver, load_relaxation, load_solver

NAMING = 0.25  # putting names to a solution takes about this share of the time to flatten


@dataclass(frozen=True)
class Bound:
    """A bracket on the optimum of LP1. No schedule has an objective below `lower`."""

    lower: float
    upper: float  # the value of `point`; the best schedule may be above it
    gap: float  # upper ÷ lower − 1
    point: dict[str, float] = field(repr=False)  # by job: completion times that satisfy LP1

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
    """`plan`, with the seconds that count against its time limit. `announce` is as in `prepare`."""
    require_algorithm(algorithm)
    _require_amount("the time limit", time_limit)
    workload = as_workload(workload)
    began = perf_counter()
    with collector_paused():
        flat = flatten(workload)
    instance, problem = flat.instance, _general(flat)
    flattening = perf_counter() - began
    prepare(algorithm, announce, pipelines=bool(flat.edges), demands=bool(flat.demands))
    began = perf_counter()
    budget = budget_for(algorithm, time_limit).less((1 + NAMING) * flattening)
    if problem:
        solution = solve_general(problem, algorithm, budget, seed=seed, offline=True)
    else:
        solution = solve_within(budget, instance, algorithm, seed=seed, offline=True)
    ordered = problem.pinned.instance if problem else instance
    schedule = _named(workload, algorithm, flat, ordered, solution)
    return schedule, flattening + perf_counter() - began


def _named(
    workload: Workload, algorithm: Algorithm, flat: Flat, ordered: Instance, solution: Solution
) -> Schedule:
    """`ordered` has the subjobs of the solution's orders."""
    jobs = [job.name for job in workload.jobs]
    clusters = [cluster.name for cluster in workload.clusters]
    names = np.array(jobs, object)
    return Schedule(
        algorithm=algorithm,
        objective=solution.objective,
        lower_bound=solution.lower_bound,
        guarantee=solution.guarantee,
        weighted_lateness=_weighted_lateness(workload, flat.instance, solution),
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
    flat = flatten(workload)
    instance, problem = flat.instance, _general(flat)
    if problem:
        load_relaxation(bool(flat.demands))
        bracket = solve_relaxation(problem, max(gap, EXACT), MOST_ROUNDS, Budget(time_limit))
    else:
        prepare("cc-lp")
        budget, measures = Budget(time_limit), measure(instance)
        proven = cc_atspt(instance, measures).lower_bound
        bracket = solve_lp1(instance, measures, proven, gap, budget)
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
) -> None:
    """Load all that `plan` needs. `announce` is called first if anything has to be compiled.

    `demands` is for movable and wide tasks.
    """
    with announcing(announce):
        if pipelines or demands:
            load_general_solver(algorithm, offline=True, demands=demands)
        else:
            load_solver(algorithm, offline=True)


def _general(flat: Flat) -> Problem | None:
    if not (flat.edges or flat.demands):
        return None
    busy_for = np.zeros_like(flat.instance.weight)
    return Problem(flat.instance, flat.edges or Edges.none(), busy_for, flat.demands)


def _require_amount(name: str, value: float | None) -> None:
    if value is not None and not 0 <= value < math.inf:
        raise InputError(f"{name} is {value}, but must be a finite number, 0 or more")


def _weighted_lateness(workload: Workload, instance: Instance, solution: Solution) -> float | None:
    has_due = np.array([job.due is not None for job in workload.jobs])
    lateness = instance.weight * np.maximum(solution.completion - instance.due, 0)
    return float(lateness[has_due].sum()) if has_due.any() else None
