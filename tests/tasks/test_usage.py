"""A task's memory and CPU time are measured, and one that passes its `memory` is killed."""

import os
import re
import sys

import psutil
import pytest

from sigmaq_workers.executors.usage import meter, readings
from tests.harness.processes import alive
from tests.tasks.machine import CALLABLES

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's /proc")
FOR_EVER = 600


@pytest.fixture
def machine(machines):
    return machines(measured=True)


@pytest.fixture(params=["call", "command"])
def run(request, machine):
    def run(function, *args, **action):
        if request.param == "call":
            return machine.call(f"hungry:{function}", *args, **action)
        words = " ".join(map(str, [sys.executable, CALLABLES / "hungry.py", function, *args]))
        return machine.run({"command": f"{words}; exit $?", **action})

    return run


def used(ending, limit):
    assert (ending.state, ending.cause) == ("failed", None), ending
    figure = int(re.search(rf"it used (\d+)M, over its limit of {limit}M", ending.error)[1])
    assert figure == pytest.approx(ending.peak_memory, abs=1.1)
    return figure


def test_a_task_over_its_memory_is_killed(run):
    assert 40 < used(run("hold", 60, FOR_EVER, memory=40), limit=40) < 80


def test_its_processes_count_together_even_outside_its_session(run):
    assert 50 < used(run("fork", 0, 20, FOR_EVER, memory=50), limit=50) < 90


def test_shared_pages_count_once(run):
    ending = run("fork", 40, 0, 0.3, memory=70)
    assert ending.state == "succeeded"
    assert 40 < ending.peak_memory < 70


@pytest.fixture
def large_file(tmp_path):
    mounts = [each for each in psutil.disk_partitions(all=True) if each.fstype == "tmpfs"]
    if any(tmp_path.is_relative_to(each.mountpoint) for each in mounts):
        pytest.skip("a file in tmpfs is memory")
    # A command's mark shows only above that of the process which started it.
    with (tmp_path / "data").open("wb") as file:
        file.writelines([b"x" * 2**20] * (100 + int(readings.resident(os.getpid()).high_water)))
    yield "data"
    (tmp_path / "data").unlink()


@pytest.mark.long
def test_mapped_files_do_not_count(run, large_file, monkeypatch):
    assert run("read_mapped", large_file, memory=50).state == "succeeded"
    monkeypatch.setattr(meter, "_SHORTEST_GAP", FOR_EVER)  # No sample sees the file.
    for words in (["scan_mapped"], ["spawn", "scan_mapped"]):
        ending = run(*words, large_file, memory=50)
        assert ending.state == "succeeded" and (ending.peak_memory or 0) < 50, ending


@pytest.mark.long
@pytest.mark.parametrize("words", [["hold"], ["spawn", "hold"]])
def test_a_spike_between_samples_is_caught(run, monkeypatch, words):
    monkeypatch.setattr(meter, "_SHORTEST_GAP", FOR_EVER)
    # A command's mark shows only above that of the process which started it.
    spike = 100 + int(1.1 * readings.resident(os.getpid()).high_water)
    assert spike < used(run(*words, spike, 0, memory=50), limit=50) < spike + 30


def test_a_call_is_not_blamed_for_earlier_ones(machine):
    def call(*words):
        ending = machine.call(*words, memory=70)
        assert ending.state == "succeeded", ending
        return int(ending.result), ending.peak_memory

    child, _ = call("hungry:keep", 45)
    assert call("hungry:hold", 45, 0.05) == (child, pytest.approx(55, abs=11))
    assert call("hungry:hold", 1, 0) == (child, pytest.approx(10, abs=10))
    assert call("hungry:keep", 45)[0] == child
    assert not alive(child)  # it has more than any of its calls may


def test_an_idle_child_gives_up_memory_that_a_task_has_booked(machines):
    machine = machines(memory=200)
    child = machine.result("hungry:keep", 70, memory=100)
    machine.run({"command": "true", "memory": 100})
    assert alive(child)
    machine.run({"command": "true", "memory": 150})
    assert not alive(child)


def test_cpu_time_is_the_attempts_own(run):
    assert 0.15 <= run("spawn", "spin", 0.18).cpu_seconds < 0.6
    assert 0.02 <= run("spin", 0.02).cpu_seconds < 0.15


@pytest.mark.long
def test_a_task_that_is_stopped_has_its_figures_too(run):
    ending = run("spawn", "hold", 30, FOR_EVER, timeout=2)
    assert ending.error == "timed out after 2 s"
    assert 30 < ending.peak_memory < 70
    assert ending.cpu_seconds > 0.01
