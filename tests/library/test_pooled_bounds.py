"""Lower bounds where tasks are movable or wide."""

import numpy as np
import pytest
from pytest import approx

from sigmaq.formats import parse_workload
from sigmaq.scheduling.api import bound
from sigmaq.scheduling.bounds.lower_bounds import quick_bound
from sigmaq.scheduling.problem.flatten import flatten
from tests.library.demanding import draw_demanding, optimum


def quick_bound_of(data):
    return quick_bound(flatten(parse_workload(data)).problem)


@pytest.mark.parametrize(
    ("seeds", "sizes"),
    [
        (range(40), {"tasks": 4}),
        pytest.param(range(150), {"tasks": 5, "clusters": 2}, marks=pytest.mark.long),
        pytest.param(range(150), {"tasks": 5, "clusters": 1, "hosts": 1}, marks=pytest.mark.long),
    ],
)
def test_no_schedule_beats_the_bound(seeds, sizes):
    shares = []
    for seed in seeds:
        data = draw_demanding(seed, **sizes)
        best, lower = optimum(data), bound(data, gap=0.01).lower
        assert max(lower, quick_bound_of(data)) <= best * (1 + 1e-12), seed
        shares.append(lower / best if best else 1)
    assert np.mean(shares) > 0.85


def alike(count, clusters, task, where=None, **job):
    subjob = (where or {"any_of": "all"}) | {"tasks": [{"duration": 1} | task]}
    return {
        "clusters": [{"name": name, "hosts": hosts} for name, hosts in clusters.items()],
        "jobs": [{"name": f"j{number}", "subjobs": [subjob], **job} for number in range(count)],
    }


@pytest.mark.parametrize(
    ("hosts", "task", "at_once"),
    [
        ([{"machines": 2}], {}, 4),
        ([{"machines": 4}], {"cpus": 2}, 4),
        ([{"machines": 4}], {"cpus": 3}, 2),
        ([{"machines": 4}, {"machines": 2}], {"cpus": 4}, 2),
        ([{"speeds": [1, 9]}], {"cpus": 2}, 2),
        ([{"machines": 9, "memory": "8G"}], {"memory": "3G"}, 4),
        ([{"machines": 9, "memory": "4G"}, {"machines": 1}], {"memory": "3G"}, 4),
        ([{"machines": 9, "gpus": 3}, {"machines": 9}], {"gpus": 1}, 6),
    ],
)
def test_equal_tasks_are_bounded_exactly_by_what_is_scarcest(hosts, task, at_once):
    data = alike(3 * at_once, {"eu": hosts, "us": hosts}, task)
    assert quick_bound_of(data) == approx(at_once * (1 + 2 + 3))


def test_sites_that_work_can_flow_between_are_one_cluster():
    sites = {name: [{"machines": 1}] for name in ("a", "b", "c", "idle")}
    data = alike(6, sites, {}, {"any_of": ["a", "b"]})
    for job in data["jobs"][3:]:
        job["subjobs"] = [{"any_of": ["b", "c"], "tasks": [1]}]
    assert quick_bound_of(data) == approx(3 * (1 + 2))


def test_jobs_that_are_released_together_queue_from_then():
    data = alike(8, {"eu": [{"machines": 4}]}, {"cpus": 2}, release=100)
    assert bound(data).lower == approx(2 * (101 + 102 + 103 + 104), rel=1e-3)


def test_a_task_that_is_left_over_takes_a_round_of_its_own():
    assert quick_bound_of(alike(1, {"eu": [{"machines": 8}]}, {"cpus": 2, "count": 9})) == 3
