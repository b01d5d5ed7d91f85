"""A task is told of its own CPUs and GPUs, and of no other task's."""

import json

import pytest

from sigmaq.host_resources import usable_cpus
from sigmaq_workers.executors.executor import Executor
from sigmaq_workers.executors.shares import THREAD_COUNTS
from sigmaq_workers.gpu_variables import VARIABLES
from tests.harness.processes import alive
from tests.tasks.machine import attempt

WHOAMI = {"call": "hungry:started_with"}


@pytest.fixture
def machine(machine):
    for name in (*THREAD_COUNTS, *VARIABLES):
        machine.host.env.pop(name, None)
    return machine


def seen(machine, names, devices=None, **action):
    command = "echo " + " ".join(f'"${{{name}-unset}}"' for name in names)
    return machine.run({"command": command, **action}, devices=devices).stdout.rstrip("\n")


def test_threads_are_the_tasks_cpus_or_its_machines_share_of_the_cores(machine):
    names, cores = ["OMP_NUM_THREADS", "MKL_NUM_THREADS"], usable_cpus()
    assert seen(machine, names) == f"{cores} {cores}"
    for slot in range(cores):
        Executor(machine.host, slot + 1, speed=1)
    assert seen(machine, names) == "1 1"
    machine.host.env["OMP_NUM_THREADS"] = "7"
    assert seen(machine, names) == "7 7"
    assert seen(machine, names, cpus=3) == "3 3"
    assert seen(machine, names, cpus=3, env={"OMP_NUM_THREADS": "2,1"}) == "2,1 2"
    assert seen(machine, names, cpus=3, env={"MKL_NUM_THREADS": "1"}) == "3 1"


def test_a_tasks_env_chooses_devices_only_where_the_worker_does_not(machine):
    names, env = ["CUDA_VISIBLE_DEVICES"], {"CUDA_VISIBLE_DEVICES": "0"}
    assert seen(machine, names) == "unset"
    assert seen(machine, names, env=env) == "0"
    assert seen(machine, names, devices=(), env=env) == ""
    assert seen(machine, names, devices=("1", "GPU-b"), env=env) == "1,GPU-b"


@pytest.mark.parametrize(
    ("name", "none"), [("ROCR_VISIBLE_DEVICES", ""), ("ZE_AFFINITY_MASK", "-1")]
)
def test_a_task_finds_its_devices_where_its_worker_found_them(machine, name, none):
    machine.host.env[name] = "2,3"
    names = [name, "CUDA_VISIBLE_DEVICES"]
    assert seen(machine, names, devices=("3",), env={name: "2"}) == "3 unset"
    assert seen(machine, names, devices=()) == f"{none} "


def test_a_call_has_its_own_threads_from_its_childs_start(machine):
    two, three, again = (machine.result(WHOAMI["call"], cpus=cpus) for cpus in (2, 3, 2))
    assert [two[-1], three[-1]] == ["2", "3"]
    assert again == two


def test_a_gpus_child_stays_warm_on_any_machine_until_another_task_has_the_device(machine):
    other = Executor(machine.host, slot=1, speed=1)

    def child(executor, *devices):
        pid, visible, _ = json.loads(executor.run(attempt(WHOAMI, devices=devices), 0).result)
        assert visible == ",".join(devices)
        return pid

    first, second = child(machine.executor, "0"), child(machine.executor, "1")
    child(machine.executor)
    assert [child(other, "0"), child(other, "1")] == [first, second]
    gone = machine.run({"command": f"! kill -0 {first} && kill -0 {second}"}, devices=("0",))
    assert gone.state == "succeeded"
    both = child(other, "0", "1")
    assert not alive(second)
    machine.close()
    assert not alive(both)
