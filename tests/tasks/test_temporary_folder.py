"""A TMPDIR that is cleaned or full is the worker's fault, and gives no task an outcome."""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from sigmaq.parcels.packing import pack
from sigmaq_workers.executors.executor import Executor
from tests.harness.waiting import wait_for
from tests.tasks.machine import Machine, attempt, write

PAUSE = "touch began; until [ -e gate ]; do sleep 0.01; done"
ATTACHED = """
    import os, pathlib, time

    def read():
        pathlib.Path("began").touch()
        while not os.path.exists("gate"):
            time.sleep(0.01)
        return int(pathlib.Path(os.environ["SIGMAQ_FILES"], "deep/data").read_text())
"""


def delete(pattern):
    def harm(scratch):
        found = [path for path in scratch.rglob(pattern) if path.is_file()]
        assert found
        for path in found:
            path.unlink()

    return harm


def delete_tmpdir(scratch):
    shutil.rmtree(scratch.parent)


def run_and_harm(machine, action, harm):
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(machine.run, action, job=1)
        try:
            wait_for(Path("began").exists)
            harm(machine.host.scratch())
        finally:
            Path("gate").touch()
    return future.result()


@pytest.fixture
def files(machine):
    write("laptop/deep/data", "7")
    write("laptop/attached.py", ATTACHED)
    return machine.offer(pack(["laptop/."]))


@pytest.mark.parametrize("harm", [shutil.rmtree, delete("*"), delete("*.json"), delete_tmpdir])
def test_a_result_that_was_deleted_is_made_again(machine, monkeypatch, tmp_path, harm):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    action = {"command": f"echo 7 > $SIGMAQ_RESULT; {PAUSE}"}
    assert run_and_harm(machine, action, harm).state == "lost"
    assert machine.run(action, job=1, number=2).result == "7"


def test_a_cleaner_that_goes_by_age_spares_the_result_of_a_long_command(machines):
    def age_and_await_renewal(scratch):
        paths = list(scratch.glob("*/*"))
        assert len(paths) == 2  # the marker and the result
        for path in paths:
            os.utime(path, (0, 0))
        wait_for(lambda: all(path.stat().st_mtime for path in paths))

    action = {"command": f"echo 7 > $SIGMAQ_RESULT; {PAUSE}"}
    assert run_and_harm(machines(idle_seconds=0.2), action, age_and_await_renewal).result == "7"


def test_a_result_that_could_not_be_written_is_made_again(machine):
    action = {"command": f"{PAUSE}; echo 7 > $SIGMAQ_RESULT; true"}
    assert run_and_harm(machine, action, shutil.rmtree).state == "lost"


@pytest.mark.parametrize(
    "action",
    [
        {"command": f"{PAUSE}; cat $SIGMAQ_FILES/deep/data > $SIGMAQ_RESULT"},
        {"command": f"{PAUSE}; cat $SIGMAQ_FILES/deep/* | cat > $SIGMAQ_RESULT"},
        {"call": "attached:read"},
    ],
)
def test_a_task_whose_file_was_deleted_runs_again_with_it(machine, files, action):
    action = action | {"files": files}
    assert run_and_harm(machine, action, delete("data")).state == "lost"
    assert machine.run(action, job=1, number=2).result == "7"


def test_a_task_whose_input_was_deleted_runs_again(machine):
    action = {"command": f"{PAUSE}; cat $SIGMAQ_INPUTS/parent.json", "given": {"parent": "[1]"}}
    assert run_and_harm(machine, action, delete("parent.json")).state == "lost"


def test_a_file_that_is_deleted_between_a_jobs_tasks_is_fetched_again(machine, files):
    action = {"command": "cat $SIGMAQ_FILES/deep/data", "files": files}
    machine.run(action, job=1)
    for folder in machine.host.scratch().rglob("deep"):
        os.utime(folder, (0, 0))  # The cache goes by the time of a folder that has been at rest.
    machine.run(action, job=1, task=1)
    delete("data")(machine.host.scratch())
    assert machine.run(action, job=1, task=2).stdout == "7"
    assert machine.fetched == [files, files]


@pytest.mark.parametrize(
    "command", ["rm $SIGMAQ_FILES/deep/data", "sleep 0.02; touch $SIGMAQ_RESULT; rm $SIGMAQ_RESULT"]
)
def test_a_task_that_deletes_its_own_files_succeeds_the_second_time(machine, files, command):
    action = {"command": command, "files": files}
    states = [machine.run(action, job=1, number=number).state for number in (1, 2)]
    assert states == ["lost", "succeeded"]


def megabytes(machine, count):
    Path("data").write_bytes(os.urandom(count << 20))
    return machine.offer(pack(["data"]))


def jobs_in_turn(machine):
    for _ in range(8):
        ending = machine.run({"command": "true", "files": megabytes(machine, 3)})
        assert ending.state == "succeeded", ending


def jobs_at_once(machine):
    def run(slot, files):
        executor = Executor(machine.host, slot, speed=1)
        return executor.run(attempt({"command": "sleep 0.1", "files": files}), slot).state

    with ThreadPoolExecutor(5) as threads:
        states = threads.map(run, range(5), [megabytes(machine, 2) for _ in range(5)])
        assert list(states) == ["succeeded"] * 5


def many_small_files(machine):
    for job in range(6):
        for number in range(150):
            write(f"small/{number}", str(job))
        ending = machine.run({"command": "true", "files": machine.offer(pack(["small"]))})
        assert ending.state == "succeeded", ending


def a_task_that_needs_the_room(machine):
    machine.run({"command": "true", "files": megabytes(machine, 3)})
    action = {"command": "trap 'rm $TMPDIR/own' EXIT; head -c 7000000 /dev/zero > $TMPDIR/own"}
    assert [machine.run(action).state for _ in range(2)] == ["lost", "succeeded"]


def no_room_at_all(machine):
    too_large = machine.run({"command": "true", "files": megabytes(machine, 9)})
    no_result = machine.run({"command": "cat /dev/zero > $TMPDIR/own; echo 1 > $SIGMAQ_RESULT; :"})
    for ending in (too_large, no_result):
        assert ending.cause == "unfit" and "temporary folder is full" in ending.error, ending


@pytest.mark.long
def test_idle_parcels_make_room_on_a_small_disk(tmp_path):
    """This file runs as a script, in a mount namespace where TMPDIR has 8 MB and 400 files."""
    (disk := tmp_path / "disk").mkdir()
    mount = 'mount -t tmpfs -o size=8m,nr_inodes=400 tmpfs "$TMPDIR" && exec "$@"'
    prefix = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
    env = os.environ | {"TMPDIR": str(disk), "PYTHONPATH": str(Path(__file__).parents[2])}
    options = {"env": env, "cwd": tmp_path, "capture_output": True, "text": True, "timeout": 300}
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], **options).returncode:
        pytest.skip("this test needs a mount namespace of its own")
    done = subprocess.run([*prefix, sys.executable, "-P", __file__], **options)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    for case in (
        jobs_in_turn,
        jobs_at_once,
        many_small_files,
        a_task_that_needs_the_room,
        no_room_at_all,
    ):
        worker = Machine()
        try:
            case(worker)
        finally:
            worker.close()
