"""The contract that every algorithm keeps, whatever the workload."""

import numpy as np
import pytest

from sigmaq.scheduling.api import bound, plan
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.policy import ALGORITHMS
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.scheduling.solve import solve
from tests.library import reference
from tests.library.workloads import draw, instance_of, workload

ROUNDING = 1 + 1e-9
pytestmark = pytest.mark.parametrize("algorithm", ALGORITHMS)


def quick_plan(data, algorithm):
    return plan(data, algorithm, time_limit=0.02 if algorithm == "auto" else None)


def test_schedules_are_feasible_and_bounds_lie_below_them(algorithm):
    for seed in range(120):
        data = draw(seed, jobs=12)
        schedule = quick_plan(data, algorithm)
        reference.check(data, schedule)
        assert 0 <= schedule.lower_bound <= schedule.objective, seed


def test_the_optimum_lies_between_bound_and_objective_and_within_the_guarantee(algorithm):
    for seed in range(60):
        data = draw(seed, jobs=3, clusters=2, machines=2, tasks=2 - seed % 2)
        schedule, optimum = quick_plan(data, algorithm), reference.optimum(data)
        assert schedule.lower_bound <= optimum * ROUNDING, seed
        assert optimum <= schedule.objective * ROUNDING, seed
        if schedule.guarantee:
            assert schedule.objective <= schedule.guarantee * optimum * ROUNDING, seed


def test_bounds_are_no_higher_than_lp1(algorithm):
    for seed in range(30):
        data = draw(seed, jobs=20)
        assert quick_plan(data, algorithm).lower_bound <= bound(data).upper * ROUNDING, seed


def test_busy_machines_are_waited_for(algorithm):
    for seed in range(40):
        instance = instance_of(draw(seed), busy_seed=seed)
        solution = solve(Problem(instance), algorithm, Budget(steps=300_000))
        cluster = instance.cluster.repeat(np.diff(instance.first_task))
        machine = instance.first_machine[cluster] + solution.machine
        assert (solution.start >= instance.free_at[machine]).all(), seed
        assert solution.lower_bound <= solution.objective, seed
        assert solution.guarantee is None or not instance.free_at.any()


@pytest.mark.parametrize("duration", [0, 5e-324, 1e-160, 1e10])
@pytest.mark.parametrize("weight", [0, 5e-324, 1e12])
def test_the_ends_of_the_ranges_give_finite_figures(algorithm, duration, weight):
    job = {"a": [duration] * 3, "b": [duration], "weight": weight}
    data = workload({"a": [1e-6, 1e6], "b": 1, "idle": 2}, x=job, y=job, z={"b": [duration] * 2})
    schedule = quick_plan(data, algorithm)
    reference.check(data, schedule)
    assert 0 <= schedule.lower_bound <= schedule.objective < np.inf


def test_a_job_whose_tasks_are_all_running_only_has_its_due_date(algorithm):
    """The live planner passes such jobs, and clusters that have lost their machines."""
    data = workload({"a": 2}, x={"a": [3, 3, 2]}, y={"a": [4, 1], "release": 1}, z={"a": [5]})
    whole = instance_of(data)
    instance = whole._replace(
        weight=np.append(whole.weight, 2.0),
        due=np.append(whole.due, 50.0),
        arrival=np.append(whole.arrival, 0.0),
        first_subjob=np.append(whole.first_subjob, 3),
        first_machine=np.append(whole.first_machine, 2),
    )
    for release in (whole.release, 0 * whole.release):
        with_it, without = (
            solve(Problem(each._replace(release=release)), algorithm, Budget(steps=10**6))
            for each in (instance, whole)
        )
        assert with_it.objective == without.objective + 100
