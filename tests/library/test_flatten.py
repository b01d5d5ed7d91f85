import math

import pytest

from sigmaq.errors import InputError
from sigmaq.formats import parse_workload
from sigmaq.model.room import require_room
from sigmaq.scheduling.problem.flatten import flatten

CLUSTERS = [
    {"name": "eu", "hosts": [{"machines": 4, "memory": "8G"}, {"machines": 1, "gpus": 1}]},
    {"name": "us", "machines": 2},
]


def workload_of(*subjobs, clusters=CLUSTERS):
    return parse_workload({"clusters": clusters, "jobs": [{"name": "j", "subjobs": subjobs}]})


def test_each_shape_is_a_subjob_at_the_sites_that_can_hold_it():
    tasks = [1, {"duration": 2, "cpus": 3, "count": 2}, 5]
    flat = flatten(workload_of({"cluster": "us", "tasks": [7]}, {"any_of": "all", "tasks": tasks}))
    assert flat.position.tolist() == [0, 1, 1]
    assert flat.task_index.tolist() == [0, 1, 2, 3, 0]
    assert flat.problem.instance.duration.tolist() == [7, 2, 2, 5, 1]
    assert {name: column.tolist() for name, column in flat.problem.demands._asdict().items()} == {
        "first_site": [0, 1, 2, 4],
        "site": [1, 0, 0, 1],
        "cpus": [1, 3, 1],
        "memory": [0, 0, 0],
        "gpus": [0, 0, 0],
        "host": [0, 0, 0, 0, 1, 2, 2],
        "host_memory": [8192, math.inf, math.inf],
        "host_gpus": [0, 1, 0],
    }


def test_a_choice_of_one_site_is_pinned_unless_the_job_is_there_twice():
    only = {"any_of": ["us"], "tasks": [{"duration": 1, "cpus": 1}]}
    assert flatten(workload_of(only, {"cluster": "eu", "tasks": [1]})).problem.demands is None
    assert flatten(workload_of(only, {"cluster": "us", "tasks": [1]})).problem.demands is not None


@pytest.mark.parametrize("check", [flatten, require_room])
@pytest.mark.parametrize(
    ("where", "shape", "message"),
    [
        ({"cluster": "us"}, {"cpus": 3}, "needs 3 CPUs, but fits no host at us: the largest has 2"),
        ({"cluster": "us"}, {"gpus": 1}, "none has a GPU"),
        ({"any_of": "all"}, {"gpus": 2}, "at any cluster: the largest has 1 GPU"),
        ({"any_of": ["eu", "us"]}, {"cpus": 2, "gpus": 1}, "none has all of that at once"),
    ],
)
def test_a_task_that_fits_no_host_is_refused_by_name(check, where, shape, message):
    with pytest.raises(InputError, match=f'job "j": task 1 of subjob 0 .*{message}'):
        check(workload_of(where | {"tasks": [1, {"duration": 1} | shape]}))


@pytest.mark.parametrize("check", [flatten, require_room])
def test_any_cluster_needs_at_least_one(check):
    with pytest.raises(InputError, match="none is declared"):
        check(workload_of({"any_of": "all", "tasks": [1]}, clusters=[]))


def test_memory_that_falls_just_short_is_not_rounded_to_what_was_asked():
    clusters = [{"name": "eu", "hosts": [{"machines": 1, "memory": 16380}]}]
    subjob = {"cluster": "eu", "tasks": [{"duration": 1, "memory": "16G"}]}
    with pytest.raises(InputError, match=r"16G of memory, .* the largest has 16380M"):
        flatten(
            parse_workload({"clusters": clusters, "jobs": [{"name": "j", "subjobs": [subjob]}]})
        )
