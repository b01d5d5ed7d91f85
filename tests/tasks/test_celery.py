"""Celery tasks on real children. Their app has a Redis of its own as its broker and backend."""

import json
import sys
import uuid
from pathlib import Path

import pytest
from celery import Celery

from tests.harness.deployment import job
from tests.harness.processes import Process, clean_env
from tests.harness.servers import RedisServer
from tests.harness.waiting import wait_for
from tests.tasks.machine import CALLABLES, Machine, write


class Shop:
    """One machine, which calls the tasks of `celery_shop`."""

    def __init__(self, folder, redis):
        self.folder = folder
        self.redis = redis
        self.env = {"SHOP_REDIS": redis.url}
        self.machine = Machine(modules=("celery_shop",))

    def call(self, name, *args, of=None, timeout=60, **kwargs):
        call = f"celery_shop:{name}"
        action = {"kwargs": kwargs, "env": self.env, "cwd": str(self.folder), "timeout": timeout}
        return self.machine.call(call, *args, of=of, **action)

    def result(self, name, *args, **kwargs):
        ending = self.call(name, *args, **kwargs)
        assert ending.state == "succeeded", ending
        return json.loads(ending.result or "null")

    def attempts(self, name, *args, **kwargs):
        """Each ending, with further attempts made as a coordinator makes them."""
        endings = []
        while not endings or endings[-1].retry_in is not None:
            of = {"job": 10**6, "number": len(endings) + 1, "failures": len(endings)}
            endings.append(self.call(name, *args, of=of, **kwargs))
        return endings


def events(folder, task_id=None):
    path = folder / "events.jsonl"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [event for its_id, *event in map(json.loads, lines) if task_id in (None, its_id)]


def connections(redis):
    return redis.call("INFO")["total_connections_received"]


@pytest.fixture(scope="module")
def shared_shop(tmp_path_factory):
    redis = RedisServer(tmp_path_factory.mktemp("redis")).start()
    made = Shop(tmp_path_factory.mktemp("shop"), redis)
    yield made
    made.machine.close()
    redis.kill()


@pytest.fixture
def shop(shared_shop):
    (shared_shop.folder / "events.jsonl").unlink(missing_ok=True)
    shared_shop.redis.call("FLUSHALL")
    return shared_shop


@pytest.fixture
def offline(shop):
    """The shop, in a test that must not reach its Redis."""
    before = connections(shop.redis)
    own = connections(shop.redis) - before
    yield shop
    assert connections(shop.redis) == before + 2 * own
    assert shop.redis.call("DBSIZE") == 0


def test_the_request_is_a_workers(offline):
    seen = offline.result("describe", 1, [2], colour="red", of={"number": 4, "failures": 2})
    assert seen.pop("hostname").startswith("celery@")
    assert seen == {
        "args": [1, [2]],
        "kwargs": {"colour": "red"},
        "retries": 2,
        "called_directly": False,
        "is_eager": False,
        "task": "shop.describe",
        "current": "shop.describe",
        "parent_id": None,
        "is_root": True,
        "headers": None,
        "timelimit": [None, None],
        "queue": "celery",
        "starts": ["celery", "shop", "process", "yes"],
    }


def test_an_id_is_one_tasks_through_all_its_attempts(offline):
    first = offline.result("own_id", of={"job": 5})
    assert str(uuid.UUID(first)) == first
    assert offline.result("own_id", of={"job": 5, "number": 3, "failures": 1}) == first
    assert offline.result("own_id", of={"job": 5, "task": 1}) != first
    assert offline.result("own_id", of={"job": 6}) != first


def test_every_way_to_define_a_task(offline):
    assert offline.result("add", 1, b=2) == 3
    assert offline.result("negate", 1) == -1
    assert offline.result("report", "May") == ["wrapped", ["May", False]]
    assert offline.result("Report", "May") == ["wrapped", ["May", False]]


def test_a_retry_asks_for_another_attempt(offline):
    first, second, last = offline.attempts("flaky", 2)
    assert (first.state, first.retry_in, second.retry_in) == ("failed", 0.02, 0.02)
    assert first.error == "celery.exceptions.Retry: Retry in 0.02s: ConnectionError('down')"
    assert (last.state, last.result) == ("succeeded", "2")


def test_spent_retries_end_with_the_tasks_own_error(offline):
    assert [each.error for each in offline.attempts("flaky", 9)][2:] == ["ConnectionError: down"]
    endings = offline.attempts("flaky", 9, with_error=False, max_retries=4, countdown=30)
    assert [each.retry_in for each in endings] == [30, 30, 30, 30, None]
    assert endings[-1].error.startswith("celery.exceptions.MaxRetriesExceededError: Can't retry")


@pytest.mark.parametrize("aware", [True, False])
def test_a_retry_at_a_time(offline, aware):
    assert 3500 < offline.call("retry_at", 3600, aware).retry_in <= 3600
    assert offline.call("retry_at", -5, aware).retry_in == 0


@pytest.mark.parametrize("countdown", ["soon", 1e300])
def test_a_countdown_that_is_no_time_fails_the_task(offline, countdown):
    ending = offline.call("flaky", 1, countdown=countdown)
    assert (ending.state, ending.retry_in) == ("failed", None)
    assert "timedelta" in ending.stderr


def test_a_retry_that_is_not_thrown_still_happens(offline):
    ending = offline.call("retry_and_go_on")
    assert (ending.state, ending.retry_in, ending.stdout) == ("failed", 4, "went on\n")


def test_a_retry_with_other_arguments_gets_them(offline):
    (ending,) = offline.attempts("pages", [])
    assert json.loads(ending.result) == [[0, 1], 2]
    assert ending.stderr.count("in this attempt, as the arguments have changed") == 2
    assert offline.result("consume", [1, 2, 3]) == 2
    assert offline.call("consume", list(range(9))).error.count("MaxRetriesExceededError") == 1


def test_a_retry_that_repeats_its_arguments_frees_the_machine(offline):
    assert offline.call("retry_the_same", 1, {"a": [2]}, b=3, c=4).retry_in == 9


def test_automatic_retries(offline):
    def delays(*call):
        return [each.retry_in for each in offline.attempts(*call)]

    assert delays("backing_off", "os") == [2, 4, 7, 7, None]
    assert delays("backing_off", "missing") == delays("backing_off", "value") == [None]
    assert delays("automatic", "os") == [0.01, None]
    jittered = {offline.call("jittery").retry_in for _ in range(8)}
    assert len(jittered) > 1
    assert max(jittered) <= 600


def test_a_failure_is_reported_once_and_as_any_calls(offline):
    ending = offline.call("automatic", "value")
    assert (ending.error, ending.cause, ending.retry_in) == ("ValueError: no", None, None)
    assert ending.stderr.count("Traceback") == 1
    assert 'raise ERRORS[error]("no")' in ending.stderr


def test_the_soft_limit_is_raised_in_the_task(offline):
    assert offline.result("soft", catch=True) == "tidied"
    assert "SoftTimeLimitExceeded" in offline.call("soft", catch=False).error


@pytest.mark.parametrize("in_c", [False, True])
def test_the_hard_limit_stops_the_task(offline, in_c):
    ending = offline.call("hard", in_c)
    assert ending.error == "TimeLimitExceeded: the task ran for its time_limit of 0.3 s"
    handlers = [] if in_c else ["on_failure", "after_return", "task_failure"]
    assert [
        name for name, *rest in events(offline.folder) if "TimeLimitExceeded" in rest
    ] == handlers


def test_a_task_leaves_no_limit_or_request_behind(shop):
    pid = shop.result("brief")
    after = {"pid": pid, "in_a_task": False, "handler": 0, "backend": "RedisBackend"}
    assert shop.result("plain", 0.5) == after


def test_ignore_keeps_the_state_that_the_task_set(offline):
    assert offline.result("ignore") is None
    assert offline.result("ignore", "PROGRESS") is None
    assert offline.result("ignore", "SUCCESS") == {"rows": 3}
    assert "set its state to FAILURE: {'rows': 3}" in offline.call("ignore", "FAILURE").error


def test_reject_requeues_or_fails_for_good(offline):
    assert offline.call("reject", True).retry_in == 1
    ending = offline.call("reject", False)
    assert (ending.state, ending.cause, ending.retry_in) == ("failed", "permanent", None)
    assert "not for me" in ending.error


def test_logging_reaches_every_tasks_log(offline):
    for _ in range(2):
        own, other = offline.call("chatty").stderr.splitlines()
        assert "celery_shop.chatty[" in own
        assert own.endswith("from the task's logger")
        assert other.endswith("from another")


def test_tasks_that_a_task_calls_stay_celerys(shop):
    assert shop.result("nested") == [3, 1, False]


def test_what_a_task_sends_goes_to_its_own_celery(machine, shop):
    sent = machine.result("celery_shop:fan_out", env=shop.env)
    (message,) = shop.redis.call("LRANGE", "celery", 0, -1)
    assert json.loads(message)["headers"]["id"] == sent
    machine.executor.close()
    assert len(list(Path().glob("closed-*"))) == 1


def test_an_apps_settings_and_includes_apply(machine):
    write("extra.py", "import sys\nsys.included = True")
    text = """
        import sys, time, celery
        app = celery.Celery(broker="memory://", include=["extra"])
        app.conf.update(task_soft_time_limit=0.1, task_time_limit=1.5)
        @app.task
        def stubborn(times):
            for _ in range(times):
                try: time.sleep(60)
                except celery.exceptions.SoftTimeLimitExceeded: pass
            return sys.included
    """
    write("limited.py", text)
    assert machine.result("limited:stubborn", 1) is True
    assert machine.call("limited:stubborn", 2, timeout=0.3).error == "timed out after 0.3 s"
    assert machine.call("limited:stubborn", 2).error.endswith("time_limit of 1.5 s")


def test_a_missing_include_is_the_workers_fault_each_time(machine):
    text = "import celery\napp = celery.Celery(broker='memory://', include=['absent'])\n"
    write("lacking.py", text + "@app.task\ndef run(): pass")
    for _ in range(2):
        ending = machine.call("lacking:run")
        assert ending.cause == "unfit"
        assert "No module named 'absent'" in ending.error


def test_other_calls_do_not_load_celery(machine):
    write("other.py", "import sys\ndef loaded(): return [m for m in sys.modules if 'celery' in m]")
    assert machine.result("other:loaded") == []


def test_retries_are_attempts_in_a_deployment(deployment, offline):
    deployment.start()
    env = {"PYTHONPATH": str(CALLABLES), **offline.env}
    deployment.start_worker("eu", 1, "--allow-module", "celery_shop", env=env)
    for until, state in ((2, "succeeded"), (9, "failed")):
        (job_id,) = deployment.submit(job(eu=[{"call": "celery_shop:flaky", "args": [until]}]))
        deployment.wait_for_state(job_id, state)
        attempts = deployment.get(f"/v1/jobs/{job_id}/attempts")["attempts"]
        assert [each["state"] for each in attempts] == ["failed", "failed", state]
    lines = (deployment.folder / "events.jsonl").read_text().splitlines()
    assert len({json.loads(line)[0] for line in lines}) == 2  # one id for each job's task


# The hard limit is left out, since Celery sends `task_failure` twice for it.
COMPARED = [
    ("describe", [1, "a"]),
    ("flaky", [2]),
    ("flaky", [9]),
    ("flaky", [9, False]),
    ("pages", [[]]),
    ("consume", [[1, 2, 3]]),
    ("automatic", ["os"]),
    ("automatic", ["missing"]),
    ("soft", [True]),
    ("soft", [False]),
    ("ignore", []),
    ("reject", [False]),
    ("Report", ["May"]),
]


@pytest.mark.long
def test_handlers_and_signals_see_what_they_do_in_a_celery_worker(shop, tmp_path):
    argv = [sys.executable, "-m", "celery", "--app", "celery_shop", "worker", "--concurrency", 1]
    env = clean_env(PYTHONPATH=str(CALLABLES), **shop.env)
    worker = Process(argv, tmp_path / "celery.log", env, tmp_path).start()
    names = {"describe": "shop.describe", "Report": "shop.report"}
    try:
        with Celery(broker=shop.redis.url, set_as_current=False) as sender:
            for name, args in COMPARED:
                (shop.folder / "events.jsonl").unlink(missing_ok=True)
                shop.attempts(name, *args)
                ours = events(shop.folder)
                sent = sender.send_task(names.get(name, f"celery_shop.{name}"), args).id
                wait_for(lambda: len(events(tmp_path, sent)) >= len(ours), 60, name)  # noqa: B023
                # The worker's only process has finished with a task once it has run another.
                later = sender.send_task("celery_shop.add", [1, 2]).id
                wait_for(lambda: events(tmp_path, later), 60)  # noqa: B023
                assert events(tmp_path, sent) == ours, name
    finally:
        worker.terminate()


LIMITED = """
    import os
    from celery import Celery
    app = Celery("limited")
    app.conf.update({settings})
    kept = []

    @app.task(time_limit=60)
    def work(mebibytes=0, fails=False):
        kept.append(b"x" * (mebibytes << 20))
        assert not fails
        return os.getpid()
"""


@pytest.mark.parametrize(
    "settings", ["worker_max_tasks_per_child=2", "CELERYD_MAX_TASKS_PER_CHILD='2'"]
)
def test_a_child_runs_at_most_the_apps_number_of_tasks(machine, settings):
    write("limited.py", LIMITED.format(settings=settings))
    first, second, third = (machine.result("limited:work") for _ in range(3))
    assert first == second != third
    assert machine.call("limited:work", 0, True).state == "failed"
    assert machine.result("limited:work") != third


def test_a_child_retires_after_the_task_that_passes_the_apps_memory_limit(machine):
    write("limited.py", LIMITED.format(settings="worker_max_memory_per_child=120_000"))
    small, large, after = (machine.result("limited:work", size) for size in (1, 120, 1))
    assert small == large != after


def test_a_limit_for_a_child_that_is_no_number_is_named(machine):
    write("limited.py", LIMITED.format(settings="worker_max_memory_per_child='1G'"))
    assert "worker_max_memory_per_child is '1G'" in machine.call("limited:work").error
