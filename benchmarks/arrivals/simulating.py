"""Simulations of the online files, each made once for all the benchmarks of a run."""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.measuring import timed
from sigmaq import simulate
from sigmaq.formats import parse_workload
from sigmaq.planning.warming import warm_up
from sigmaq.scheduling.policy import Policy

BASELINES = ("fifo", "wspt", "swag", "cc-tspt")
LOAD, MACHINES = 0.8, 32  # as the files come


class Outcome(NamedTuple):
    flow: float
    makespan: float
    seconds: float


@cache
def simulated(file: Path, algorithm: str, load=LOAD, machines=MACHINES, **options) -> Outcome:
    """Simulate with clusters of another size, and arrivals stretched to give the load."""
    data = json.loads(file.read_text())
    for cluster in data["clusters"]:
        cluster["machines"] = machines
    for job in data["jobs"]:
        job["release"] = job.get("release", 0) * (LOAD / load * MACHINES / machines)
    warm_up(Policy(algorithm))
    result, seconds = timed(simulate, parse_workload(data), algorithm, **options)
    return Outcome(result.weighted_mean_flow, result.makespan, seconds)


def best_baseline(file: Path, *shape) -> tuple[float, str]:
    """The least flow among the baselines, and whose it is. `shape` is a load and a size."""
    return min((simulated(file, algorithm, *shape).flow, algorithm) for algorithm in BASELINES)
