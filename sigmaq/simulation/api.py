"""`sigmaq.simulate`: what the live service would do with jobs that arrive over time."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sigmaq.errors import InputError
from sigmaq.formats.workloads import Source, as_workload
from sigmaq.model import Job, Subjob
from sigmaq.model.subjob import spell_sites
from sigmaq.scheduling.policy import Algorithm, Policy, require_algorithm
from sigmaq.scheduling.problem.flatten import edges_of
from sigmaq.scheduling.problem.graph import graph_of
from sigmaq.scheduling.schedule import Schedule
from sigmaq.simulation.flow import Flow, costs, flow_statistics
from sigmaq.simulation.simulator import Simulator, Submission
from sigmaq.text.wording import quote

MAX_NOISE = 10.0  # With this much noise, a typical estimate is off by a factor of 20,000.


@dataclass(frozen=True, kw_only=True)
class Simulation(Schedule):
    """A schedule made without knowing the future. A job's flow runs from release to completion."""

    weighted_mean_flow: float
    median_flow: float
    p99_flow: float
    max_flow: float
    utilisation: float  # Machines were busy for this share of the time from first release to end.
    plans: int
    slotted: int  # This many jobs were inserted into existing orders, to save replanning.

    def summary(self) -> dict[str, Any]:
        names = (*Flow._fields, "utilisation", "plans", "slotted")
        return super().summary() | {name: getattr(self, name) for name in names}


def simulate(
    workload: Source,
    algorithm: Algorithm = "auto",
    *,
    noise: float = 0.0,
    estimates: bool = True,
    seed: int = 0,
    reserve: bool = True,
    max_wait: float | None = None,
) -> Simulation:
    """Replay the workload in virtual time, submitting each job at its release.

    A job that is released before one that it waits for is submitted with that one.
    Tasks last as long as the workload says. The planner is told those durations times a
    log-normal factor for each job, with `noise` as its sigma, or nothing without `estimates`.
    `reserve` lets `auto` keep machines for short work. A job unfinished `max_wait` seconds after
    its release goes to the front. The same arguments give the same result.
    """
    _check(algorithm, noise, estimates, max_wait)
    workload = as_workload(workload)
    workload.require_clusters()
    jobs = workload.jobs
    submissions = [
        Submission(
            job,
            durations=[_true_durations(job, subjob) for subjob in job.subjobs],
            error=_error(job, noise, seed) if estimates else None,
            at=at,
        )
        for job, at in zip(jobs, _submission_times(jobs), strict=True)
    ]
    policy = Policy(algorithm, reserve=reserve, max_wait=max_wait, seed=seed)
    simulator = Simulator(workload, submissions, policy)
    simulator.run()

    completion = {job.name: simulator.completion[job.name] for job in jobs}
    objective, lateness = costs(jobs, completion)
    machines = sum(len(cluster.machine_speeds) for cluster in workload.clusters)
    span = max(completion.values()) - min(job.release for job in jobs)
    return Simulation(
        algorithm=algorithm,
        objective=objective,
        weighted_lateness=lateness,
        completion=completion,
        placements=simulator.placements,
        utilisation=min(simulator.busy / (machines * span), 1.0) if span else 0.0,
        plans=simulator.planner.plans,
        slotted=simulator.planner.slotted,
        **flow_statistics(jobs, completion)._asdict(),
    )


def _check(algorithm: str, noise: float, estimates: bool, max_wait: float | None) -> None:
    require_algorithm(algorithm)
    if not 0 <= noise <= MAX_NOISE:
        raise InputError(f"the noise is {noise}, but must be from 0 to {MAX_NOISE:g}: try 0.7")
    if noise and not estimates:
        raise InputError("noise distorts estimates, but they are hidden: choose one or the other")
    if max_wait is not None and not 0 <= max_wait < math.inf:
        raise InputError(f"the longest wait is {max_wait}, but must be 0 or more seconds")


def _submission_times(jobs: Sequence[Job]) -> list[float]:
    times = np.array([job.release for job in jobs])
    if edges := edges_of(jobs):
        times = graph_of(edges, len(jobs)).down(times)
    return list(times.tolist())


def _error(job: Job, noise: float, seed: int) -> float:
    # Seeding by name keeps a job's estimates independent of which other jobs there are.
    return random.Random(f"{seed}:{job.name}").lognormvariate(0.0, noise) if noise else 1.0


def _true_durations(job: Job, subjob: Subjob) -> list[float]:
    durations = subjob.durations()
    if None in durations:
        where = f"cluster {quote(subjob.cluster)}" if subjob.cluster else spell_sites(subjob.sites)
        raise InputError(
            f"job {quote(job.name)} on {where}: task "
            f"{durations.index(None)} has no duration, but a simulation must know how long each "
            "task lasts. Add one; --no-estimates hides it from the planner"
        )
    return durations  # type: ignore[return-value]
