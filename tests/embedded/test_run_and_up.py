"""`sigmaq run` and `sigmaq up`, as a user starts and stops them."""

import json
import signal
import socket
import sqlite3
import stat
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

import sigmaq
from tests.harness.deployment import job
from tests.harness.processes import SIGMAQ, Process, alive, clean_env
from tests.harness.tasks import gated, lines
from tests.harness.waiting import wait_for

CLUSTERS = [{"name": "eu", "machines": 2}, {"name": "us", "speeds": [1, 2]}]


@pytest.fixture
def command(tmp_path):
    def run(*arguments):
        options = {"capture_output": True, "text": True, "timeout": 300}
        return subprocess.run([*SIGMAQ, *arguments], cwd=tmp_path, env=clean_env(), **options)

    return run


@pytest.fixture
def background(tmp_path):
    started = []

    def start(*arguments):
        log = tmp_path / f"output-{len(started)}"
        started.append(Process([*SIGMAQ, *arguments], log, clean_env(), tmp_path).start())
        return started[-1]

    yield start
    for process in started:
        process.terminate()


def write(folder, *jobs):
    workload = {"clusters": CLUSTERS, "jobs": list(jobs)}
    (folder / "work.json").write_text(json.dumps(workload))
    return workload


@pytest.mark.parametrize("algorithm", ["cc-tspt", pytest.param("cc-lp", marks=pytest.mark.long)])
def test_run_reports_what_happened_in_workload_seconds(command, tmp_path, algorithm):
    workload = write(
        tmp_path, job("a", eu=[30, 20, 10], us=[40], weight=2), job("b", us=[20, 20], due=500)
    )
    flags = ["--time-scale", "0.01", "--algorithm", algorithm, "--state", "kept", "--json"]
    done = command("run", "work.json", *flags)
    assert done.returncode == 0, done.stderr
    measured, planned = json.loads(done.stdout), sigmaq.plan(workload, algorithm)

    assert measured["predicted"] == pytest.approx(planned.objective, rel=1e-4)
    assert measured["lower_bound"] == pytest.approx(2 * 30 + 500)  # a's longest task, b's due date
    assert measured["predicted"] < measured["objective"]
    assert measured["objective"] == pytest.approx(2 * measured["completion"]["a"] + 500)
    stated = {(j["name"], s["cluster"]): s["tasks"] for j in workload["jobs"] for s in j["subjobs"]}
    assert len(measured["placements"]) == 6
    for placed in measured["placements"]:
        speed = 2 if (placed["cluster"], placed["machine"]) == ("us", 1) else 1
        needed = stated[placed["job"], placed["cluster"]][placed["task"]] / speed
        assert placed["end"] - placed["start"] >= needed - 1e-3
    with closing(sqlite3.connect(tmp_path / "kept/sigmaq.db")) as kept:
        (stored,) = kept.execute("SELECT weighted_completion FROM batch_objective").fetchone()
    assert stored == pytest.approx(0.01 * measured["objective"])


@pytest.mark.long
def test_replay_submits_each_job_at_its_release(command, tmp_path):
    write(tmp_path, job("a", eu=[10], release=1000), job("b", us=[10], release=1100))
    done = command(
        "run", "work.json", "--replay", "--time-scale", "0.01", "--state", "kept", "--json"
    )
    measured = json.loads(done.stdout)
    starts = {placed["job"]: placed["start"] for placed in measured["placements"]}
    assert starts["a"] >= 1000
    assert starts["b"] >= 1100
    assert measured["max_flow"] == max(
        measured["completion"]["a"] - 1000, measured["completion"]["b"] - 1100
    )
    with closing(sqlite3.connect(tmp_path / "kept/sigmaq.db")) as kept:
        assert kept.execute("SELECT jobs FROM batch_objective").fetchall() == [(1,), (1,)]


@pytest.mark.long
def test_run_gives_each_host_a_worker_and_no_host_more_than_it_has(command, tmp_path):
    hosts = [{"machines": 1, "count": 2}, {"machines": 4, "memory": "1T", "gpus": 2}]
    clusters = [{"name": "eu", "hosts": hosts}, {"name": "us", "machines": 2}]
    note_device = (
        'mkdir "gpu-$CUDA_VISIBLE_DEVICES" && sleep 0.3 && rmdir gpu-$CUDA_VISIBLE_DEVICES'
    )
    subjobs = [
        {"cluster": "eu", "tasks": [{"duration": 0.2, "cpus": 3}]},
        {"any_of": "all", "tasks": [{"command": note_device, "gpus": 1, "count": 5}]},
        {"any_of": ["us"], "tasks": [{"duration": 0.2, "memory": "100T"}]},
    ]
    workload = {"clusters": clusters, "jobs": [{"name": "a", "subjobs": subjobs}]}
    (tmp_path / "work.json").write_text(json.dumps(workload))
    ran = command("run", "work.json", "--json")
    assert ran.returncode == 0, ran.stderr
    placements = sorted(json.loads(ran.stdout)["placements"], key=lambda each: each["subjob"])
    wide, *on_gpus, large = placements
    assert [len(wide["machines"]), len(on_gpus), large["cluster"]] == [3, 5, "us"]
    assert {number for each in (wide, *on_gpus) for number in each["machines"]} <= {2, 3, 4, 5}

    refused = command("run", "work.json", "--cluster", "eu=2x2:2gpus")
    assert refused.returncode == 2
    assert 'job "a": task 0 of subjob 0 needs 3 CPUs, but fits no host at eu' in refused.stderr


@pytest.mark.long
def test_a_failed_job_is_exit_code_1_and_no_early_completion(command, tmp_path):
    write(tmp_path, job("good", eu=[0.0]), job("bad", eu=[{"command": "exit 3"}]))
    done = command("run", "work.json", "--json")
    assert done.returncode == 1
    assert "job bad failed: task 0 on eu: exit code 3" in done.stderr
    assert list(json.loads(done.stdout)["completion"]) == ["good"]


def test_bad_input_starts_and_stores_nothing(command, tmp_path):
    write(tmp_path, job("bad", asia=[1]))
    done = command("run", "work.json", "--state", "kept")
    assert (done.returncode, done.stdout) == (2, "")
    assert 'job "bad": unknown cluster "asia"' in done.stderr
    assert not (tmp_path / "kept").exists()


@pytest.mark.parametrize(
    "stop",
    [
        signal.SIGINT,
        pytest.param(signal.SIGTERM, marks=pytest.mark.long),
        pytest.param(signal.SIGKILL, marks=pytest.mark.long),
    ],
)
def test_no_process_is_left_behind(background, tmp_path, stop):
    write(tmp_path, job(eu=[gated()]))
    running = background("run", "work.json", "--algorithm", "fifo")
    wait_for(lambda: lines(tmp_path), 300)
    family = running.descendants()
    assert len(family) >= 5
    running.popen.send_signal(stop)
    code = running.popen.wait(60)
    wait_for(lambda: not any(alive(process.pid) for process in family))
    assert code == (-9 if stop == signal.SIGKILL else 130)
    assert "Traceback" not in running.output


@pytest.mark.long
def test_up_is_private_found_by_clients_and_keeps_its_work(background, command, tmp_path):
    stack = background("up", "--cluster", "eu=1", "--port", "0", "--state", "state")
    wait_for(lambda: "Ready" in stack.output, 300)
    token = (tmp_path / "state/token").read_text().strip()
    assert f"/#token={token}" in stack.output
    for path in [tmp_path / "state", *(tmp_path / "state").iterdir()]:
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path
    (valkey,) = (each for each in stack.descendants() if "valkey" in each.name())
    assert valkey.net_connections("inet") == []
    assert stat.S_IMODE(Path(valkey.cwd()).stat().st_mode) == 0o700
    assert "another sigmaq is using state" in command("up", "--state", "state").stderr

    assert command("submit", "--on", "eu=1", "--", gated()["command"]).returncode == 0
    wait_for(lambda: lines(tmp_path))
    stack.popen.send_signal(signal.SIGINT)
    assert stack.popen.wait(60) == 0
    (tmp_path / "gate").touch()
    again = background("up", "--cluster", "eu=1", "--port", "0", "--state", "state")
    wait_for(lambda: "Ready" in again.output, 120)
    assert command("wait", "1").returncode == 0

    next(each for each in again.descendants() if "worker" in each.cmdline()).kill()
    wait_for(lambda: "starting it again" in again.output)
    assert command("submit", "--on", "eu=1", "--wait", "--", "true").returncode == 0


@pytest.mark.long
@pytest.mark.parametrize("impatient", [False, True])
def test_up_gives_tasks_their_grace_until_a_second_ctrl_c(background, command, tmp_path, impatient):
    stack = background("up", "--cluster", "eu=1", "--port", "0")
    wait_for(lambda: "Ready" in stack.output, 300)
    script = "trap 'sleep 10; touch saved; exit 1' TERM; touch began; sleep 600 & wait"
    assert command("submit", "--grace", "5m", "--", script).returncode == 0
    wait_for((tmp_path / "began").exists)
    started = stack.descendants()
    stack.popen.send_signal(signal.SIGINT)
    wait_for(lambda: "giving its tasks their grace" in stack.output)
    if impatient:
        stack.popen.send_signal(signal.SIGINT)
    assert stack.popen.wait(60) == 0
    wait_for(lambda: not any(alive(process.pid) for process in started))
    assert (tmp_path / "saved").exists() != impatient


@pytest.mark.parametrize("words", [["up"], ["coordinator", "--redis", "unix:///unused"]])
def test_a_port_in_use_says_what_to_do(command, words):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = command(*words, "--port", str(taken.getsockname()[1]))
    assert done.returncode == 2
    assert "is in use" in done.stderr
    assert "--port" in done.stderr
