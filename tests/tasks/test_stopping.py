"""Output and clean-up, when a task is stopped."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from sigmaq_workers.executors.attempt import CANCELLED, HANDED_BACK
from tests.harness.processes import alive
from tests.harness.waiting import wait_for
from tests.tasks.machine import attempt, unmeasured, write

SAVE = """
    import asyncio, ctypes, os, signal, sys, time

    def save(*_):
        time.sleep(0.3)
        print("saved")

    def hang():
        print(os.getpid(), end=" ")
        time.sleep(60)

    def with_handler():
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(save()))
        hang()

    def with_finally():
        try:
            hang()
        except Exception:
            print("swallowed")
        finally:
            save()

    async def awaiting():
        try:
            print(os.getpid(), end=" ")
            await asyncio.sleep(60)
        finally:
            await asyncio.sleep(0.3)
            print("saved")

    def deaf():
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        hang()

    def in_c():
        ctypes.CDLL(None).printf(b"from C")
        os.kill(os.getpid(), signal.SIGKILL)

    if __name__ == "__main__":
        globals()[sys.argv[1]]()
"""
PYTHON = f"{sys.executable} save.py"


def stopped(machine, action, ending=CANCELLED):
    """Stop the task as soon as its first words have come, which must be while it runs."""
    write("save.py", SAVE)
    running = attempt(action)
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(machine.executor.run, running, 0)
        try:
            pid = int(wait_for(running.stdout.text))
        finally:
            running.stop(ending)
    wait_for(lambda: not alive(pid))
    return future.result()


@pytest.mark.parametrize(
    ("action", "how"),
    [
        ({"command": f"{PYTHON} with_handler; true"}, CANCELLED),
        ({"command": f"{PYTHON} with_handler | (trap '' TERM; cat)"}, HANDED_BACK),
        ({"command": f"setsid {PYTHON} with_handler & wait"}, CANCELLED),
        ({"call": "save:with_handler"}, CANCELLED),
        ({"call": "save:with_finally"}, HANDED_BACK),
        ({"call": "save:awaiting"}, CANCELLED),
    ],
)
def test_every_process_has_its_grace_and_no_more_than_it_needs(machine, action, how):
    ending = stopped(machine, action | {"grace": 3600}, how)
    assert unmeasured(ending)._replace(stdout="", stderr="") == how
    assert ending.stdout.split()[1:] == ["saved"]


@pytest.mark.parametrize("action", [{"command": f"{PYTHON} deaf; true"}, {"call": "save:deaf"}])
def test_a_task_that_ignores_sigterm_is_killed_after_its_grace(machine, action):
    assert stopped(machine, action | {"grace": 0.1}).state == "cancelled"


def test_a_grace_of_0_is_none(machine):
    assert "saved" not in stopped(machine, {"call": "save:with_finally", "grace": 0}).stdout


def test_a_timeout_keeps_the_output_and_runs_finally(machine):
    write("save.py", SAVE + "\n    def nothing(): pass")
    machine.result("save:nothing")
    ending = machine.call("save:with_finally", timeout=0.5)
    assert ending.error == "timed out after 0.5 s"
    assert ending.stdout.endswith(" saved\n")


@pytest.mark.parametrize("action", [{"command": f"exec {PYTHON} in_c"}, {"call": "save:in_c"}])
def test_output_survives_sigkill(machine, action):
    write("save.py", SAVE)
    ending = machine.run(action)
    assert (ending.state, ending.stdout) == ("lost", "from C")


def test_large_arguments_arrive_and_a_frozen_child_cannot_hold_up_the_timeout(machine):
    write("app.py", "import os\nsize, pid, kill = len, os.getpid, os.kill")
    wait_for(lambda: machine.result("app:pid") == machine.result("app:pid"))
    assert machine.result("app:size", "x" * 10**6) == 10**6
    machine.run({"command": f"kill -STOP {machine.result('app:pid')}"})
    assert machine.call("app:size", "x" * 10**6, timeout=0.2).error == "timed out after 0.2 s"


def test_stopping_a_command_spares_the_machines_warm_children(machine):
    pid = machine.result("os:getpid")
    machine.run({"command": "sleep 60", "timeout": 0.05})
    machine.run({"command": "false"})
    assert machine.result("os:getpid") == pid
