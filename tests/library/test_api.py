import copy
import json
import os
import pickle
import subprocess
import sys

import pytest

from sigmaq.errors import InputError
from sigmaq.formats import parse_workload
from sigmaq.scheduling.api import bound, plan
from sigmaq.scheduling.schedule import Placement
from tests.library.workloads import workload

DATA = workload(
    {"eu": 2, "us": [1, 2]}, big={"eu": [4, 4], "us": [6]}, small={"eu": [1], "weight": 3}
)


def test_a_workload_may_be_a_model_plain_data_or_a_path(tmp_path):
    path = tmp_path / "jobs.json"
    path.write_text(json.dumps(DATA))
    schedules = [plan(source) for source in (DATA, parse_workload(DATA), path, str(path))]
    assert all(schedule == schedules[0] for schedule in schedules)
    assert schedules[0].objective == 8


def test_the_document_has_the_published_shape():
    document = json.loads(json.dumps(plan(DATA, "cc-tspt").to_dict()))
    assert document["orders"] == {"eu": ["small", "big"], "us": ["big"]}
    assert document["completion"] == {"big": 5, "small": 1}
    first = {"job": "big", "cluster": "eu", "task": 0, "machine": 1, "start": 0, "end": 4}
    assert document["placements"][0] == first | {"subjob": 0, "machines": [1]}
    assert document["gap"] == document["objective"] / document["lower_bound"] - 1


def test_placements_behave_as_a_list():
    placements = plan(DATA, "cc-tspt").placements
    assert placements[-1] == Placement("small", "eu", 0, 0, 0.0, 1.0)
    assert placements[1:3] == list(placements)[1:3] and len(placements) == 4
    with pytest.raises(IndexError):
        placements[4]


def test_a_placement_is_a_tuple_of_six_that_also_knows_its_subjob_and_machines():
    items = ("job", "eu", 3, 1, 0.0, 2.0)
    wide = Placement(*items, subjob=2, machines=[1, 4])
    assert wide == items == Placement._make(items) == tuple(wide._asdict().values())
    assert (Placement(*items).subjob, Placement._make(items).machines) == (0, (1,))
    for same in (pickle.loads(pickle.dumps(wide)), copy.copy(wide), wide._replace(end=2.0)):
        assert (same, same.subjob, same.machines) == (items, 2, (1, 4))
    assert Placement(*items, 2, [1])._replace(machine=5).machines == (5,)
    with pytest.raises(AttributeError):
        wide.subjob = 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plan(DATA, "best"), 'unknown algorithm "best": .*auto'),
        (lambda: plan(DATA, time_limit=float("nan")), "the time limit is nan"),
        (lambda: bound(DATA, -1), "the gap is -1"),
        (lambda: plan({"jobs": DATA["jobs"]}), 'job "big": unknown cluster "eu"'),
        (
            lambda: plan(workload({"a": 1}, x={"a": [1, {"command": "true"}]})),
            "job 'x' on cluster 'a': task 1 has no duration",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.long
def test_compiling_is_announced_once_per_installation(tmp_path):
    script = (
        "from sigmaq.scheduling.api import prepare; prepare('cc-tspt', lambda: print('compiling'))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.check_output([sys.executable, "-c", script], env=environment) for _ in "12"]
    assert runs == [b"compiling\n", b""]


def test_warming_up_leaves_nothing_to_load_inside_the_time_limit():
    script = """
import gc, sys
from numba.core.registry import CPUDispatcher
from sigmaq.scheduling.api import plan, prepare
from tests.library.demanding import draw_demanding
from tests.library.workloads import draw

def loaded():
    kernels = [each for each in gc.get_objects() if type(each) is CPUDispatcher]
    return sum(len(kernel.signatures) for kernel in kernels), "pulp" in sys.modules

prepare("auto")
before = loaded()
for seed in range(12):
    plan(draw(seed, jobs=30, tasks=30), time_limit=0.05)
assert loaded() == before

prepare("auto", demands=True)
before = loaded()
for seed in range(6):
    plan(draw_demanding(seed, tasks=30), time_limit=0.05)
assert loaded() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
