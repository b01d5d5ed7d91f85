import highspy
import numpy as np
import pytest
from pytest import approx

from sigmaq.scheduling.api import bound
from sigmaq.scheduling.bounds.dual import solve_dual
from sigmaq.scheduling.bounds.oracle import chains
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.problem.measures import measure
from tests.library import reference
from tests.library.workloads import draw, instance_of


def written_out(data):
    """LP1's optimum with every subset's constraint stated."""
    highs = highspy.Highs()
    highs.silent()
    ends = {job: highs.addVariable(floor) for job, floor in reference.floors(data).items()}
    for cluster in reference.speeds_of(data):
        for work, needed in reference.constraints(data, cluster):
            highs.addConstr(sum(amount * ends[job] for job, amount in work.items()) >= needed)
    highs.minimize(sum(job["weight"] * ends[job["name"]] for job in data["jobs"]))
    return highs.getObjectiveValue()


def assert_feasible(data, point):
    assert all(point[job] >= floor * (1 - 1e-12) for job, floor in reference.floors(data).items())
    for cluster in reference.speeds_of(data):
        for work, needed in reference.constraints(data, cluster):
            assert sum(amount * point[job] for job, amount in work.items()) >= needed * (1 - 1e-9)


def test_row_generation_finds_the_optimum_of_the_whole_program():
    for seed in range(50):
        data = draw(seed, jobs=7, extreme=False)
        result, optimum = bound(data), written_out(data)
        assert (result.lower, result.upper) == approx((optimum, optimum), rel=2e-7), seed


def test_points_are_feasible_and_worth_the_upper_bound_at_any_magnitude():
    for seed in range(100):
        data = draw(seed)
        result = bound(data)
        assert_feasible(data, result.point)
        assert result.upper == approx(reference.cost(data, result.point), rel=1e-12), seed
        assert result.lower <= result.upper <= result.lower * (1 + 1e-6), seed


@pytest.mark.parametrize("rounds", [1, 5, 3000])
def test_the_dual_method_brackets_the_optimum_whenever_it_stops(rounds):
    for seed in range(40):
        data = draw(seed)
        instance, exact = instance_of(data), bound(data)
        found = solve_dual(instance, measure(instance), 0.0, 0.005, rounds, Budget())
        assert_feasible(data, dict(zip(exact.point, found.point, strict=True)))
        assert found.lower <= exact.upper * (1 + 1e-9), seed
        assert exact.lower <= found.upper * (1 + 1e-9), seed
        assert rounds < 3000 or found.gap <= 0.005, seed


def test_the_oracle_agrees_with_trying_all_subsets():
    violated = 0
    for seed in range(150):
        data = draw(seed, clusters=1, extreme=False, zeros=False)
        instance = instance_of(data)
        point = np.random.default_rng(seed).uniform(0, 60, len(instance.weight))
        ends = {job["name"]: end for job, end in zip(data["jobs"], point, strict=True)}
        worst = max(
            needed - sum(amount * ends[job] for job, amount in work.items())
            for work, needed in reference.constraints(data, "c0")
        )
        (chain,) = chains(instance, measure(instance), point)
        found = (chain.needed - chain.given).max() * instance.speed.sum()
        assert max(found, 0) == approx(max(worst, 0)), seed
        violated += worst > 0
    assert 30 < violated < 120


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_a_large_workload_reaches_the_gap_asked_for(seed):
    data = draw(seed, jobs=500, clusters=5)
    rough, fine = bound(data, 0.01), bound(data, 0)
    assert rough.gap <= 0.01 and fine.gap <= 1e-6
    assert rough.lower <= fine.upper and fine.lower <= rough.upper


def test_with_no_time_the_bounds_still_hold():
    data = draw(1, jobs=60, extreme=False)
    hurried, exact = bound(data, time_limit=0), bound(data)
    assert hurried.lower <= exact.lower <= exact.upper < hurried.upper
