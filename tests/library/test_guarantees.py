"""The paper's table of ratios, and its reduction from weighted lateness."""

import copy

import pytest
from pytest import approx

from sigmaq.scheduling.api import bound, plan
from tests.library import reference
from tests.library.workloads import draw, workload


@pytest.mark.parametrize(
    ("speeds", "release", "tasks", "lp", "tspt"),
    [
        ([2, 2], 0, [3, 3], 2, 3),
        ([2, 2], 1, [3, 3], 3, None),
        ([2, 2], 0, [3, 2], 3, 3),
        ([2, 2], 1, [3, 2], 4, None),
        ([1, 3], 0, [3, 3], 3.5, 3.5),
        ([1, 3], 1, [3, 3], 4.5, None),
    ],
)
def test_each_cell_of_the_table(speeds, release, tasks, lp, tspt):
    clusters = {"a": speeds, "b": [5], "unused": [1, 99]}
    data = workload(clusters, x={"a": tasks, "release": release}, y={"a": [7], "b": [2]})
    stated = {a: plan(data, a).guarantee for a in ["cc-lp", "cc-tspt", "cc-atspt", "swag", "wspt"]}
    assert stated == {"cc-lp": lp, "cc-tspt": tspt, "cc-atspt": tspt, "swag": None, "wspt": None}
    assert plan(data, "auto").guarantee == lp


@pytest.mark.parametrize("algorithm", ["cc-lp", "cc-tspt", "cc-atspt"])
def test_guarantees_hold_against_lp1(algorithm):
    for seed in range(100):
        data = draw(seed, jobs=20, **({} if algorithm == "cc-lp" else {"late": False}))
        schedule = plan(data, algorithm)
        assert schedule.objective <= schedule.guarantee * bound(data).upper * (1 + 1e-9), seed


def test_an_inexact_lp_point_weakens_the_guarantee_by_its_gap():
    data = draw(3, jobs=600, mixed=False, late=False, even=True, extreme=False)
    gap = bound(data).gap
    assert 0 < gap <= 0.001
    assert plan(data, "cc-lp").guarantee == approx(2 * (1 + gap))


def test_unit_tasks_have_a_better_ratio_the_wider_they_are():
    data = workload({"a": 2, "b": 3}, x={"a": [1] * 7}, y={"a": [1] * 20, "b": [1] * 13})
    assert plan(data, "cc-tspt").guarantee == 2 + 1 / 4


def test_the_ratio_for_unit_tasks_holds_against_the_optimum():
    for seed in range(25):
        data = draw(seed, jobs=2, clusters=2, machines=2, tasks=3, mixed=False, late=False)
        for cluster in data["clusters"]:
            cluster["speeds"] = [1] * len(cluster["speeds"])
        for subjob in (subjob for job in data["jobs"] for subjob in job["subjobs"]):
            subjob["tasks"] = [1] * len(subjob["tasks"])
        schedule = plan(data, "cc-tspt")
        assert schedule.objective <= schedule.guarantee * reference.optimum(data), seed


def reduced(data):
    """The paper's reduction, spelt out: each due date is a task on a cluster of its own."""
    data = copy.deepcopy(data)
    for job in data["jobs"]:
        if "due" in job:
            data["clusters"].append({"name": f"due-{job['name']}", "speeds": [1]})
            job["subjobs"].append({"cluster": f"due-{job['name']}", "tasks": [job.pop("due")]})
    return data


def test_due_dates_are_the_papers_reduction():
    for seed in range(60):
        data = draw(seed, jobs=12, due=True, late=False, extreme=True, zeros=False)
        explicit = reduced(data)
        for algorithm in ["cc-tspt", "cc-atspt"]:
            assert plan(data, algorithm).objective == approx(plan(explicit, algorithm).objective)
        assert bound(data).lower == approx(bound(explicit).lower), seed


def test_weighted_lateness_counts_only_jobs_with_a_due_date():
    jobs = {"late": {"a": [4], "due": 1, "weight": 2}, "early": {"a": [1], "due": 9}}
    schedule = plan(workload({"a": 1}, **jobs, whenever={"a": [5]}), "fifo")
    assert (schedule.weighted_lateness, schedule.objective) == (6, 8 + 9 + 10)
    assert plan(workload({"a": 1}, whenever={"a": [5]}), "fifo").weighted_lateness is None
