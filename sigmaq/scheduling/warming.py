"""Loading the solvers' kernels before a time limit starts, by solving small samples."""

from functools import cache

import numpy as np

from sigmaq.scheduling.bounds.lower_bounds import solve_lp
from sigmaq.scheduling.bounds.lp1 import DEFAULT_GAP
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.policy import Algorithm
from sigmaq.scheduling.problem.graph import Edges
from sigmaq.scheduling.problem.instance import Instance, whole_clusters
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.scheduling.solve import solve


@cache
def load_solver(
    algorithm: Algorithm,
    offline: bool,
    pipelines: bool = False,
    demands: bool = False,
    releases: bool = False,
) -> None:
    """Load the algorithm's kernels for problems with these traits."""
    problem = sample_problem(pipelines, demands, releases)
    solve(problem, algorithm, Budget(steps=1_000_000), offline=offline)


@cache
def load_lp(pipelines: bool, demands: bool) -> None:
    """Load the kernels that `bound` needs for problems with these traits."""
    solve_lp(sample_problem(pipelines, demands), DEFAULT_GAP, 1, Budget())


def sample_problem(
    pipelines: bool = False, demands: bool = False, releases: bool = False
) -> Problem:
    """Return a problem whose bound is never met, so that the solver runs all its stages."""
    zeros, duration = np.zeros(6), np.array([7.0, 5, 4, 4, 6, 3, 5, 5, 3, 2, 9, 1])
    instance = Instance(
        weight=np.array([1.0, 2, 3]),
        due=zeros[:3],
        arrival=zeros[:3],
        first_subjob=np.arange(0, 7, 2),
        job=np.arange(6) // 2,
        cluster=np.arange(6) % 2,
        release=zeros + releases,
        first_task=np.arange(0, 13, 2),
        duration=duration,
        first_machine=np.arange(0, 5, 2),
        speed=np.ones(4),
        free_at=zeros[:4],
    )
    edges = Edges(parent=np.array([0]), child=np.array([1])) if pipelines or demands else None
    return Problem(instance, edges, demands=whole_clusters(instance) if demands else None)
