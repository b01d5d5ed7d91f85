"""Planning jobs that wait for others, offline."""

from functools import cache

import numpy as np
import pytest

from sigmaq import InputError, simulate
from sigmaq.scheduling.api import bound, plan
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.placement import profiles
from sigmaq.scheduling.placement.packer import Packer
from sigmaq.scheduling.policy import ALGORITHMS
from sigmaq.scheduling.solve import solve
from tests.library import reference
from tests.library.workloads import draw_pipelines, problem_of, workload

ROUNDING = 1 + 1e-9
WEIGHTED = ["auto", "cc-tspt", "cc-atspt", "cc-lp", "wspt"]
every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)


def quick_plan(data, algorithm):
    return plan(data, algorithm, time_limit=0.02)


def placements_of(data, timetable):
    tasks = [
        (*key, task)
        for key, (durations, _) in reference.subjobs_of(data).items()
        for task in sorted(range(len(durations)), key=durations.__getitem__, reverse=True)
    ]
    places = zip(tasks, timetable.machine, timetable.start, timetable.end, strict=True)
    return [(*task, *place) for task, *place in places]


@cache
def small_cases():
    """Workloads of up to six tasks, each with its optimum."""
    drawn = (
        draw_pipelines(seed, jobs=3 + seed % 3, clusters=2, machines=2, tasks=1 + seed % 2)
        for seed in range(400)
    )
    return [
        (data, reference.pipeline_optimum(data))
        for data in drawn
        if sum(len(tasks) for tasks, _ in reference.subjobs_of(data).values()) <= 6
    ]


@every_algorithm
def test_schedules_are_feasible_and_claim_no_guarantee(algorithm):
    for seed in range(60):
        data = draw_pipelines(seed, jobs=12)
        schedule = quick_plan(data, algorithm)
        reference.check(data, schedule)
        assert 0 <= schedule.lower_bound <= schedule.objective, seed
        assert schedule.guarantee is None


def test_no_bound_exceeds_the_optimum():
    assert len(small_cases()) > 200
    for data, optimum in small_cases():
        bracket = bound(data, 0.005)
        assert bracket.lower <= min(optimum, bracket.upper) * ROUNDING, data
        assert reference.cost(data, bracket.point) == pytest.approx(bracket.upper)
        assert plan(data, "wspt").lower_bound <= optimum * ROUNDING, data


def test_auto_nearly_always_finds_the_optimum_of_a_small_workload():
    ratios = [
        solve(problem_of(data), "auto", Budget(steps=500_000), offline=True).objective / optimum
        for data, optimum in small_cases()
        if optimum
    ]
    assert min(ratios) * ROUNDING >= 1
    assert np.mean(np.array(ratios) < ROUNDING) > 0.9


@pytest.mark.parametrize("most_spans", [4, profiles.MOST_SPANS])
def test_packed_schedules_are_feasible_however_many_gaps_are_forgotten(monkeypatch, most_spans):
    monkeypatch.setattr(profiles, "MOST_SPANS", most_spans)
    monkeypatch.setattr(profiles, "LEAST_SPANS", 4)
    for seed in range(150):
        data = draw_pipelines(seed, jobs=14)
        pipelines = problem_of(data)
        packer = Packer(pipelines)
        tasks = packer.tasks_of(pipelines.graph.order)
        packed = packer.forwards(tasks, Budget())
        timetable, _ = packer.timetable(tasks[packed.start[tasks].argsort(kind="stable")], packed)
        assert (timetable.start <= packed.start).all(), seed
        reference.check_placements(data, placements_of(data, timetable))


@pytest.mark.parametrize("algorithm", WEIGHTED)
def test_a_job_is_as_urgent_as_the_best_that_it_unlocks(algorithm):
    data = workload(
        {"a": 1},
        other={"a": [2]},
        dull={"a": [30], "after": ["light"]},
        heavy={"a": [1], "weight": 50, "after": ["light"]},
        light={"a": [3], "weight": 0.1},
    )
    assert quick_plan(data, algorithm).orders["a"] == ["light", "heavy", "other", "dull"]


@pytest.mark.parametrize("algorithm", ["auto", "cc-tspt", "cc-atspt", "wspt", "swag"])
def test_pipelines_below_one_shared_job_are_ranked_apart(algorithm):
    jobs = {"setup": {"a": [100], "weight": 0}}
    for size in (5, 1, 9, 3):
        jobs[f"map{size}"] = {"a": [size], "weight": 0, "after": ["setup"]}
        jobs[f"merge{size}"] = {"a": [1], "after": [f"map{size}"]}
    assert quick_plan(workload({"a": 1}, **jobs), algorithm).objective == 102 + 106 + 112 + 122


@every_algorithm
def test_an_empty_last_stage_without_weight_hurries_nothing(algorithm):
    data = workload(
        {"a": 1, "b": 1},
        short={"a": [1]},
        long={"a": [50]},
        tidy={"b": [0], "weight": 0, "after": ["long"]},
    )
    assert quick_plan(data, algorithm).orders["a"] == ["short", "long"]


def test_fifo_stays_first_come():
    data = workload(
        {"a": 1},
        first={"a": [9], "weight": 0},
        parent={"a": [1], "release": 2},
        child={"a": [1], "weight": 99, "release": 1, "after": ["parent"]},
        second={"a": [5], "release": 1.5},
    )
    assert plan(data, "fifo").completion == {"first": 9, "second": 14, "parent": 15, "child": 16}


def test_auto_leaves_a_machine_idle_for_a_stage_that_is_about_to_be_ready():
    data = workload(
        {"a": 1, "b": 1},
        map={"a": [1], "weight": 0},
        merge={"b": [1], "weight": 10, "after": ["map"]},
        long={"b": [50]},
    )
    schedule = solve(problem_of(data), "auto", Budget(steps=10**6), offline=True)
    assert schedule.completion.tolist() == [1, 2, 52]


@pytest.mark.parametrize("map_weight", [0, 1])
def test_the_bound_sees_that_merges_wait_for_a_queue_of_maps(map_weight):
    jobs = {f"map{n}": {"a": [10], "weight": map_weight} for n in range(20)}
    jobs |= {f"merge{n}": {"b": [1], "after": [f"map{n}"]} for n in range(20)}
    optimum = (1 + map_weight) * 10 * sum(range(21)) + 20
    assert 0.995 * optimum <= bound(workload({"a": 1, "b": 1}, **jobs)).lower <= optimum * ROUNDING


@every_algorithm
@pytest.mark.parametrize("duration", [0, 5e-324, 1e-160, 1e10])
@pytest.mark.parametrize("weight", [0, 5e-324, 1e12])
def test_the_ends_of_the_ranges_give_finite_figures(algorithm, duration, weight):
    job = {"a": [duration] * 3, "b": [duration], "weight": weight}
    last = {"b": [duration] * 2, "after": ["x"]}
    data = workload({"a": [1e-6, 1e6], "idle": 2, "b": 1}, x=job, y=job | last, z=last)
    schedule = quick_plan(data, algorithm)
    reference.check(data, schedule)
    assert 0 <= schedule.lower_bound <= schedule.objective < np.inf


@pytest.mark.parametrize("function", [plan, bound, simulate])
def test_an_id_means_nothing_offline(function):
    with pytest.raises(InputError, match='job "merge" waits for the job with id 7'):
        function(workload({"a": 1}, merge={"a": [1], "after": [7]}))


def test_a_chain_is_not_limited_by_recursion():
    jobs = {f"j{n}": {"a": [1], "after": [f"j{n - 1}"] * (n > 0)} for n in range(5000)}
    schedule = plan(workload({"a": 2}, **jobs))
    assert (schedule.makespan, schedule.gap) == (5000, 0)
