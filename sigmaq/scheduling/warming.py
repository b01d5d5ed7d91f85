"""Loading the solvers' kernels before a time limit starts, by solving small samples."""

from functools import cache

import numpy as np

from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.demands import whole_clusters
from sigmaq.scheduling.general.graph import Edges
from sigmaq.scheduling.general.problem import Problem
from sigmaq.scheduling.general.relaxation import solve_relaxation
from sigmaq.scheduling.general.solving import solve_general
from sigmaq.scheduling.instance import Instance
from sigmaq.scheduling.lp1 import DEFAULT_GAP
from sigmaq.scheduling.policy import Algorithm
from sigmaq.scheduling.solve import solve


@cache
def load_solver(algorithm: Algorithm, offline: bool) -> None:
    instance = _sample()
    solve(instance, algorithm, steps=700_000, offline=offline)
    if offline and algorithm == "auto":
        solve(instance._replace(release=np.ones(6)), algorithm, steps=0, offline=True)


@cache
def load_general_solver(algorithm: Algorithm, offline: bool, demands: bool = False) -> None:
    """For pipelines or, with `demands`, for movable and wide tasks."""
    solve_general(_general_sample(demands), algorithm, Budget(steps=1_000_000), offline=offline)


def load_relaxation(demands: bool) -> None:
    solve_relaxation(_general_sample(demands), DEFAULT_GAP, 1, Budget())


def _general_sample(demands: bool) -> Problem:
    instance = _sample()
    return Problem(
        instance,
        Edges(parent=np.array([0]), child=np.array([1])),
        busy_for=np.zeros_like(instance.weight),
        demands=whole_clusters(instance) if demands else None,
    )


def _sample() -> Instance:
    """An instance whose bound is never met, so that every stage has its turn."""
    zeros, duration = np.zeros(6), np.array([7.0, 5, 4, 4, 6, 3, 5, 5, 3, 2, 9, 1])
    return Instance(
        weight=np.array([1.0, 2, 3]),
        due=zeros[:3],
        arrival=zeros[:3],
        first_subjob=np.arange(0, 7, 2),
        job=np.arange(6) // 2,
        cluster=np.arange(6) % 2,
        release=zeros,
        first_task=np.arange(0, 13, 2),
        duration=duration,
        first_machine=np.arange(0, 5, 2),
        speed=np.ones(4),
        free_at=zeros[:4],
    )
