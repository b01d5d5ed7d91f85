"""A stop signal to every process of a worker hands its tasks back, in whatever order it comes."""

import configparser
import random
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from string import Template

import pytest

from tests.harness.deployment import job
from tests.harness.processes import SIGMAQ, Process, alive, clean_env
from tests.harness.sweeps import family, sweep
from tests.harness.tasks import lines
from tests.harness.waiting import wait_for

UNIT = Path(__file__).parents[2] / "examples/sigmaq-worker.service"
TRAPPED = """
    trap 'exit 0' TERM INT HUP; echo 1 > $SIGMAQ_RESULT; echo >> began
    until [ -e gate ]; do sleep 0.05; done; echo 100 > $SIGMAQ_RESULT
"""
WRAPPED = "echo >> began; [ -e gate ] || sleep 600; [ -e gate ] && echo 100 > $SIGMAQ_RESULT; true"
CALL = """
import os, time

def wait():
    with open("began", "a") as began:
        print(file=began)
    while not os.path.exists("gate"):
        time.sleep(0.05)
    return 100
"""
LOCAL = """
import pathlib, time, sigmaq

def save_slowly():
    try:
        pathlib.Path("began").write_text("yes\\n")
        time.sleep(600)
    finally:
        time.sleep(2)
        pathlib.Path("saved").touch()

sigmaq.local(eu=1).executor().submit(save_slowly).result()
"""
ORDERS = {
    "worker first": lambda processes: processes,
    "worker last": lambda processes: processes[::-1],
    "shuffled": lambda processes: random.Random(1).sample(processes, len(processes)),
}


def submit(deployment, tasks):
    """Returns once the tasks are running. A child job keeps what they give it in `taken`."""
    (deployment.folder / "waiting.py").write_text(CALL)
    taker = {"command": "cp $SIGMAQ_INPUTS/parent.json taken", "inputs": {"parent": "parent"}}
    ids = deployment.submit(job("parent", eu=tasks), job("child", eu=[taker]))
    wait_for(lambda: len(lines(deployment.folder, "began")) == len(tasks), 60)
    return ids


def taken(deployment):
    return (deployment.folder / "taken").read_text().replace(" ", "")


@pytest.mark.parametrize(
    ("order", "number"),
    [
        ("worker last", signal.SIGTERM),
        pytest.param("worker first", signal.SIGINT, marks=pytest.mark.long),
        pytest.param("shuffled", signal.SIGHUP, marks=pytest.mark.long),
    ],
)
@pytest.mark.usefixtures("link")
def test_swept_tasks_are_handed_back_and_the_worker_leaves_nothing(deployment, order, number):
    (scratch := deployment.folder / "tmp").mkdir()
    flags = "--allow-module", "waiting"
    worker = deployment.start().start_worker("eu", 3, *flags, env={"TMPDIR": str(scratch)})
    tasks = [{"command": TRAPPED}, {"command": WRAPPED}, {"call": "waiting:wait"}]
    parent, child = submit(deployment, tasks)
    processes = family(worker)
    sweep(ORDERS[order](processes), number, gap=0.03)
    assert worker.popen.wait(60) == 0
    wait_for(lambda: not any(alive(process.pid) for process in processes))
    assert not any(scratch.iterdir())
    assert "Traceback" not in worker.output

    (deployment.folder / "gate").touch()
    worker.start()
    deployment.wait_for_state(child, "succeeded", 60)
    assert taken(deployment) == "[100,100,100]"
    assert deployment.attempts(parent) == ["lost", "succeeded"] * 3
    assert not deployment.value("SELECT count(*) FROM attempts WHERE charged")


@pytest.mark.long
def test_a_worker_with_no_grace_does_not_signal_a_swept_task_again(deployment):
    worker = deployment.start().start_worker("eu", 1, "--grace", "0")
    saver = """
        trap 'echo >> signals' TERM; echo >> began
        until [ -e signals ]; do sleep 0.05; done; sleep 1 || sleep 1
    """
    submit(deployment, [{"command": saver, "grace": 60}])
    sweep(family(worker)[::-1], signal.SIGTERM, gap=0.1)
    assert worker.popen.wait(60) == 0
    assert len(lines(deployment.folder, "signals")) == 1


@pytest.mark.long
def test_a_task_that_keeps_signalling_itself_fails(deployment):
    deployment.start(eu=1)
    (job_id,) = deployment.submit(job(eu=[{"command": "kill -TERM $$"}]))
    deployment.wait_for_state(job_id, "failed", 60)
    assert "ended by signal 15" in deployment.get(f"/v1/jobs/{job_id}")["error"]


@pytest.mark.long
def test_a_swept_stack_runs_its_task_again_when_it_is_next_up(tmp_path):
    def run(*words):
        options = {"capture_output": True, "text": True, "timeout": 120}
        return subprocess.run([*SIGMAQ, *words], cwd=tmp_path, env=clean_env(), **options)

    argv = [*SIGMAQ, "up", "--cluster", "eu=1", "--port", "0", "--state", "state"]
    stack = Process(argv, tmp_path / "log", clean_env(), tmp_path).start()
    try:
        wait_for(lambda: "Ready" in stack.output, 300)
        assert run("submit", "--", TRAPPED).returncode == 0
        wait_for(lambda: lines(tmp_path, "began"), 60)
        processes = family(stack)
        sweep(processes[::-1], signal.SIGTERM, gap=0.03)
        stack.popen.wait(60)
        wait_for(lambda: not any(alive(process.pid) for process in processes))
        (tmp_path / "gate").touch()
        stack.start()
        wait_for(lambda: stack.output.count("Ready") == 2, 120)
        assert run("wait", "1").returncode == 0
        assert len(lines(tmp_path, "began")) == 2
    finally:
        stack.terminate()


@pytest.mark.long
def test_a_swept_local_stack_lets_its_task_save_and_leaves_nothing(tmp_path):
    (scratch := tmp_path / "tmp").mkdir()
    (tmp_path / "script.py").write_text(LOCAL)
    env = clean_env(TMPDIR=str(scratch))
    script = Process([sys.executable, "script.py"], tmp_path / "log", env, tmp_path).start()
    try:
        wait_for(lambda: lines(tmp_path, "began"), 300)
        processes = family(script)
        sweep(processes, signal.SIGTERM, gap=0.03)
        script.popen.wait(60)
        wait_for(lambda: not any(alive(process.pid) for process in processes), 60)
        assert (tmp_path / "saved").exists()
        assert not any(scratch.iterdir())
    finally:
        script.terminate()


@pytest.mark.long
def test_under_the_example_unit_a_running_task_finishes(deployment):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(UNIT)
    assert unit["Service"]["KillMode"] == "mixed"  # So SIGTERM goes to the worker alone.
    command = Template(unit["Service"]["ExecStart"]).substitute(CLUSTER="eu", MACHINES=1)
    program, *words = shlex.split(command)
    if shutil.which("systemd-analyze"):
        copy = deployment.folder / UNIT.name
        copy.write_text(UNIT.read_text().replace(program, sys.executable))
        verdict = subprocess.run(
            ["systemd-analyze", "verify", copy], capture_output=True, text=True
        )
        assert UNIT.name not in verdict.stderr

    deployment.start()
    env = clean_env(
        SIGMAQ_URL=deployment.coordinator.url, SIGMAQ_TOKEN=deployment.worker_token("eu")
    )
    worker = Process([*SIGMAQ, *words], deployment.folder / "unit.log", env, deployment.folder)
    deployment.own(worker.start())
    deployment.wait_for_machines("eu", 1)
    parent, _ = submit(deployment, [{"command": TRAPPED}])
    worker.popen.terminate()
    wait_for(lambda: "stopping" in worker.output)
    (deployment.folder / "gate").touch()
    assert worker.popen.wait(60) == 0
    deployment.wait_for_state(parent, "succeeded")
    assert deployment.attempts(parent) == ["succeeded"]
