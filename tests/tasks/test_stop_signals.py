"""A task that a stop signal reaches has no outcome, whoever sends it and in whatever order."""

import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from sigmaq_workers.executors.attempt import HANDED_BACK
from sigmaq_workers.executors.stopping import review
from sigmaq_workers.executors.stopping.signs import Sign
from tests.harness.sweeps import sweep
from tests.harness.waiting import wait_for
from tests.tasks.machine import attempt, write

TASKS = """
    import asyncio, multiprocessing, os, signal, subprocess, sys, time
    from pathlib import Path
    from celery import Celery

    def plain():
        Path("began").touch()
        time.sleep(60)

    def with_handler():
        stops = []
        earlier = signal.signal(signal.SIGTERM, lambda *_: stops.append(1))
        Path("began").touch()
        while not (stops or Path("gate").exists()):
            time.sleep(0.01)
        signal.signal(signal.SIGTERM, earlier)
        return 1 if stops else 100

    def swallowing():
        try:
            plain()
        except BaseException:
            return 1

    def with_program():
        subprocess.run(["sh", "-c", "touch began; exec sleep 60"], check=True)

    async def awaiting():
        stopped = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopped.set)
        Path("began").touch()
        await stopped.wait()

    @Celery().task
    def celery_task():
        return swallowing()

    def saving():
        try:
            plain()
        finally:
            Path("saving").touch()
            while not Path("gate").exists():
                time.sleep(0.01)
            Path("saved").touch()

    def pooled(method):
        with multiprocessing.get_context(method).Pool(2) as pool:
            pool.apply(time.sleep, [0.1])
            return pool.apply(abs, [-1])
"""
TRAP = "trap 'exit 0' TERM; echo 1 > $SIGMAQ_RESULT; touch began"
GATED = f"{TRAP}; until [ -e gate ]; do sleep 0.02; done; echo 100 > $SIGMAQ_RESULT"
HOLDS = ("SWEEP_SECONDS", "_TRAP_HOLD_SECONDS", "_WEAK_HOLD_SECONDS")
TERM, INT, HUP = signal.SIGTERM, signal.SIGINT, signal.SIGHUP


@pytest.fixture
def running(machine):
    """Starts a task, and returns its attempt and the future of its ending once it has begun."""
    write("app.py", TASKS)
    with ThreadPoolExecutor(1) as thread:
        attempts = []

        def start(action):
            attempts.append(attempt(action))
            future = thread.submit(machine.executor.run, attempts[-1], 0)
            wait_for(Path("began").exists)
            return attempts[-1], future

        yield start
        for each in attempts:
            each.grace = 0
            each.stop(HANDED_BACK)


@pytest.fixture
def brief(monkeypatch):
    """Shortens the wait for a signal to the worker, where the test sends none."""
    for name in HOLDS:
        monkeypatch.setattr(review, name, 0.1)


@pytest.fixture
def patient(monkeypatch):
    """Lengthens that wait, so that a busy host cannot make the test's signals too late."""
    for name in HOLDS:
        monkeypatch.setattr(review, name, 60)


def task_processes():
    """Parents first."""
    found = []
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if process.environ().get("SIGMAQ_JOB_NAME") == "a job":
                found.append(process)
    return found


def signal_guardian(machine, number=TERM):
    machine.host.guardian()._process.send_signal(number)


@pytest.mark.parametrize(
    ("action", "number", "reached"),
    [
        ({"command": f"{TRAP}; sleep 60 & wait"}, TERM, slice(1)),
        ({"command": GATED}, TERM, slice(1)),
        ({"command": "touch began; sleep 60; echo 1 > $SIGMAQ_RESULT"}, HUP, slice(1, None)),
        ({"command": "touch began; sleep 60"}, INT, slice(None)),
        ({"call": "app:plain"}, TERM, slice(1)),
        ({"call": "app:with_handler"}, TERM, slice(1)),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                ({"call": "app:swallowing"}, INT, slice(1)),
                ({"call": "app:with_program"}, TERM, slice(1, None)),
                ({"call": "app:awaiting"}, TERM, slice(1)),
                ({"call": "app:celery_task"}, TERM, slice(1)),
            ]
        ),
    ],
)
@pytest.mark.usefixtures("patient")
def test_a_task_that_ends_before_its_worker_is_signalled_is_handed_back(
    machine, running, action, number, reached
):
    _, future = running(action | {"grace": 0})
    time.sleep(0.05)  # The program that follows `touch` has to start.
    sweep(wait_for(lambda: task_processes()[reached]), number)
    time.sleep(0.2)
    machine.host.stop_review.note_worker_signalled()
    signal_guardian(machine, number)
    ending = future.result()
    assert (ending.cause, ending.result) == ("handed_back", None)


@pytest.mark.usefixtures("patient")
def test_a_task_that_is_signalled_between_its_worker_and_the_guardian_is_handed_back(
    machine, running
):
    _, future = running({"command": GATED})
    machine.host.stop_review.note_worker_signalled()
    sweep(task_processes()[:1], TERM)
    wait_for(lambda: not task_processes())
    signal_guardian(machine)
    assert future.result().cause == "handed_back"


@pytest.mark.parametrize("action", [{"command": GATED}, {"call": "app:with_handler"}])
@pytest.mark.usefixtures("brief")
def test_a_task_that_was_not_signalled_succeeds_while_its_worker_stops(machine, running, action):
    _, future = running(action)
    machine.host.stop_review.note_worker_signalled()
    Path("gate").touch()
    assert (future.result().state, future.result().result) == ("succeeded", "100")


@pytest.mark.parametrize(
    "action", [{"command": "touch began; sleep 60"}, {"call": "app:swallowing"}]
)
@pytest.mark.usefixtures("brief")
def test_a_task_that_is_signalled_alone_is_lost_at_its_own_cost(machine, running, action):
    _, future = running(action)
    sweep(task_processes(), TERM)
    assert (future.result().state, future.result().cause) == ("lost", None)


@pytest.mark.usefixtures("brief")
def test_a_program_saves_its_work_though_its_shell_has_died_and_a_second_signal_comes(
    machine, running
):
    _, future = running({"call": "app:saving", "grace": 60})
    sweep(task_processes(), TERM)
    wait_for(Path("saving").exists)
    sweep(task_processes(), TERM)
    Path("gate").touch()
    assert future.result().state == "lost" and Path("saved").exists()

    for name in ("began", "gate", "saved"):
        Path(name).unlink()
    saver = "trap 'until [ -e gate ]; do sleep 0.02; done; touch saved; exit' TERM"
    write("save.sh", f"{saver}; touch began; while :; do sleep 0.02; done")
    _, future = running({"command": "sh save.sh; true", "grace": 60})
    machine.host.stop_review.note_worker_signalled()
    signal_guardian(machine)
    shell, saver, *_ = task_processes()
    sweep([shell, saver], TERM)
    wait_for(lambda: not shell.is_running())
    Path("gate").touch()
    assert future.result().cause == "handed_back" and Path("saved").exists()


@pytest.mark.usefixtures("patient")
def test_an_outcome_with_no_sign_is_not_held_past_the_grace_of_its_worker():
    stop_review, ended = review.StopReview(), attempt({})
    stop_review.note_worker_signalled()
    ended.stop(HANDED_BACK)
    assert stop_review.review(ended, {Sign.UNOBSERVED}) is None
    assert ended.held_seconds < review.SWEEP_SECONDS / 2


def test_a_task_that_ignores_a_sweep_is_stopped_after_its_grace(machine, running):
    _, future = running({"command": "trap '' TERM; touch began; sleep 600", "grace": 0.1})
    machine.host.stop_review.note_worker_signalled()
    signal_guardian(machine)
    assert future.result().cause == "handed_back"


@pytest.mark.parametrize("number", [TERM, INT, HUP])
def test_the_guardian_outlasts_a_signal_as_it_starts(machines, number):
    machine = machines()
    scratch = machine.host.scratch()
    signal_guardian(machine, number)
    machine.host.stop_review.note_worker_signalled()
    wait_for(lambda: machine.host.stop_review.is_swept)
    machine.close()
    assert not scratch.exists()


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_that_stops_its_own_processes_is_no_sign(machine, monkeypatch, method):
    write("app.py", TASKS.replace("from celery import Celery", "").replace("@Celery().task", ""))
    seen = set()
    monkeypatch.setattr(machine.host.stop_review, "review", lambda _, signs: seen.update(signs))
    assert [machine.result("app:pooled", method) for _ in range(3)] == [1] * 3
    assert not seen & {Sign.SIGNALLED, Sign.KILLED_PROGRAM}


@pytest.fixture
def held(monkeypatch):
    """Reviews an attempt by a clock that only sleeping moves, and returns the seconds held."""
    now = [time.monotonic()]
    clock = SimpleNamespace(
        monotonic=lambda: now[0], sleep=lambda seconds: now.__setitem__(0, now[0] + seconds)
    )
    monkeypatch.setattr(review, "time", clock)
    stop_review = review.StopReview()

    def hold(*signs, ran=0.05):
        ended = attempt({})
        ended.began = now[0]
        clock.sleep(ran)
        assert stop_review.review(ended, {Sign.UNOBSERVED, *signs}) is None
        return round(ended.held_seconds, 2)

    return hold


def test_a_handler_alone_holds_a_short_task_briefly_and_the_next_hardly_at_all(held):
    assert [held(), held(Sign.HANDLER), held(Sign.HANDLER)] == [0, 0.25, 0.01]
    assert [held(Sign.HANDLER, ran=30), held(Sign.HANDLER, ran=3600)] == [0.3, 2]


def test_every_task_with_a_trap_is_held(held):
    assert [held(Sign.HANDLER, Sign.TRAP) for _ in range(3)] == [1, 0.5, 0.5]


@pytest.mark.skipif(sys.platform != "linux", reason="handlers are read from /proc")
@pytest.mark.parametrize(("event", "is_trap"), [("TERM", True), ("EXIT", False)])
def test_a_trap_is_told_from_a_handler_for_every_signal(machine, monkeypatch, event, is_trap):
    seen = set()
    monkeypatch.setattr(machine.host.stop_review, "review", lambda _, signs: seen.update(signs))
    machine.run({"command": ["bash", "-c", f"trap true {event}; sleep 0.5; true"]})
    assert Sign.HANDLER in seen and (Sign.TRAP in seen) == is_trap


def test_harmless_signs_do_not_shorten_the_hold_for_stronger_ones(held):
    assert [held(Sign.HANDLER), held(Sign.LEFTOVER)] == [0.25, 0.25]
    assert [held(Sign.HANDLER, Sign.LEFTOVER) for _ in range(2)] == [2, 0.5]
    assert [held(Sign.SIGNALLED), held(Sign.SIGNALLED)] == [2, 2]
