"""What `explain`, the warnings and the gauges make of a record with movable and wide tasks."""

from contextlib import closing
from types import SimpleNamespace

import pytest

from sigmaq.formats import parse_cluster
from sigmaq_coordinator.explain.jobs import explain
from sigmaq_coordinator.explain.standstills import obstacles
from sigmaq_coordinator.gauges import Gauges
from sigmaq_db import topology
from sigmaq_db.migrate import open_database
from sigmaq_db.tokens import Holder
from tests.store.books import T0, Books, anywhere, at, task


@pytest.fixture
def books(tmp_path):
    with closing(open_database(str(tmp_path / "sigmaq.db"))) as database:
        yield Books(database)


def why(books, job):
    books.plan()
    answer = books.read(explain, job, T0, None)
    return answer["sites"][0]["reason"], answer["summary"]


def warnings(books, job):
    return books.read(obstacles, [(job, job)], T0)


def test_a_task_that_no_worker_could_hold_is_told_with_figures(database):
    books = Books(database)
    books.join("eu-1", 8, memory=16384)
    books.join("us-1", 2, gpus=2)
    pinned = books.submit(at("eu", task(cpus=16, memory="1500M", gpus=2), 1.0))
    movable = books.submit(anywhere(task(cpus=3, gpus=2)))
    child = books.submit(at("us", 1.0), after=[pinned])
    fitting = books.submit(anywhere(task(cpus=8), task(gpus=2)))
    said = (
        "eu: a task needs 16 CPUs, 1.46G of memory and 2 GPUs, and no worker that is up could ever "
        "hold it: eu-1 has 8 machines and no GPUs; start one with `--machines 16 --memory 1500M "
        "--gpus 0,1`, or submit it again asking for less"
    )
    books.run(pinned, 0, 1, "eu-1")
    assert why(books, pinned) == ("too_large", said)
    assert warnings(books, pinned) == warnings(books, child) == [said]
    assert "the nearest, us-1, has 2 machines" in why(books, movable)[1]
    assert warnings(books, movable) == [why(books, movable)[1]]
    assert warnings(books, fitting) == []
    books.join("us-2", 4, gpus=2)
    assert warnings(books, movable) == []


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        ({"cpus": 3}, "waits for machines: eu-1 has 2 of 4 machines free"),
        ({"memory": "3G"}, "waits for memory: eu-1 has 2G of 8G free"),
        ({"gpus": 1}, "waits for GPUs: eu-1 has 0 of 2 GPUs free"),
        (
            {"cpus": 4, "gpus": 2},
            "machines and GPUs: eu-1 has 2 of 4 machines and 0 of 2 GPUs free",
        ),
    ],
)
def test_the_resource_that_a_task_waits_for_is_named(books, shape, words):
    books.join("eu-1", 4, memory=8192, gpus=2)
    holder = books.submit(at("eu", task(2, cpus=2, memory="6G", gpus=2)))
    books.run(holder, 0, 0, "eu-1", (0, 1))
    reason, summary = why(books, books.submit(at("eu", task(**shape))))
    assert reason == "no_room"
    assert summary.endswith(words)
    assert why(books, holder)[1].startswith("eu: 1 task running, 1 waiting; a task needs 2 CPUs")


def test_idle_machines_are_put_down_to_a_promise_only_behind_a_wide_task(books):
    books.join("eu-1", 4)
    books.run(books.submit(at("eu", 1.0)), 0, 0, "eu-1")
    before, wide, behind = (books.submit(at("eu", task(cpus=cpus))) for cpus in (1, 4, 1))
    assert why(books, before)[0] == "queued"
    reason, summary = why(books, behind)
    assert reason == "promised"
    assert f"the room on eu-1 is kept for job {wide}'s task of 4 CPUs" in summary


def test_a_task_waits_for_a_worker_with_enough_lifetime(books):
    books.join("eu-1", 1, ends_at=T0 + 60)
    short, long = (books.submit(at("eu", seconds)) for seconds in (50.0, 600.0))
    assert why(books, short)[0] == "queued"
    reason, summary = why(books, long)
    assert reason == "lifetime"
    assert "take 10m, and no worker has enough lifetime left: eu-1 ends in 1m" in summary
    assert warnings(books, short) == []
    assert "would outlast every worker" in warnings(books, long)[0]
    books.join("eu-2", 1)
    assert warnings(books, long) == []
    books.run(short, 0, 0, "eu-2", (1,))
    assert "no free worker has enough lifetime" in why(books, long)[1]


def test_movable_work_stands_still_only_if_every_site_does(books):
    everywhere = books.submit(anywhere(1.0))
    assert why(books, everywhere)[1].startswith("no cluster has a worker yet")
    assert warnings(books, everywhere) == [why(books, everywhere)[1]]
    books.write(topology.declare, parse_cluster("us=2"))
    books.join("eu-1", 1)
    books.join("asia-1", 1)
    listed = books.submit(at(["us", "eu"], 1.0))
    reason, summary = why(books, listed)
    assert (reason, warnings(books, listed)) == ("queued", [])
    assert summary.startswith(
        "eu: 1 job ahead of it, and 0 of 1 machine busy. us: the cluster has no"
    )
    books.write(topology.set_draining, "eu", True, "admin", T0)
    reason, summary = why(books, listed)
    assert (reason, warnings(books, listed)) == ("draining", [summary])
    assert warnings(books, everywhere) == []


def test_a_child_that_may_run_elsewhere_is_no_deadlock(books):
    books.join("eu-1", 2)
    books.join("us-1", 1)
    parent = books.submit(at("eu", task(cpus=2)))
    books.run(parent, 0, 0, "eu-1", (0, 1))
    child = books.submit(anywhere(1.0), from_job=parent)
    assert why(books, child)[0] == "queued"
    books.write(topology.set_draining, "us", True, "admin", T0)
    assert why(books, child)[0] == "deadlock"


def test_ready_work_is_what_waits_only_for_a_worker(database):
    books = Books(database)
    books.join("eu-1", 4, memory=8192, gpus=1)
    books.write(topology.declare, parse_cluster("gpu=4:1gpu"))
    books.write(topology.declare, parse_cluster("idle=1"))
    parent = books.submit(at("gpu", task(2, duration=10, cpus=2, gpus=1)))
    movable = books.submit(at(["eu", "gpu"], task(4, cpus=3, memory=1)))
    books.run(movable, 0, 0, "eu-1", (0, 1, 2))
    books.submit(at("idle", 1.0), release=60)
    books.submit(anywhere(1.0), after=[parent])

    def gauges(now=T0):
        families = Gauges(database, SimpleNamespace(now=lambda: now)).collect()
        return {
            (family.name.removeprefix("sigmaq_"), *sample.labels.values()): sample.value
            for family in families
            for sample in family.samples
        }

    found = gauges()
    assert {key[1:]: n for key, n in found.items() if key[0] == "ready_cpus"} == {
        ("gpu", "pinned"): 4,
        ("gpu", "movable"): 9,
        ("eu", "pinned"): 0,
        ("eu", "movable"): 9,
        ("idle", "pinned"): 0,
        ("idle", "movable"): 0,
        ("", "movable"): 9,
    }
    assert [found[f"ready_{n}", "gpu", "pinned"] for n in ("tasks", "gpus", "cpu_seconds")] == [
        2,
        2,
        40,
    ]
    held = "machines_busy", "memory_busy_bytes", "movable_tasks_running", "wide_tasks_running"
    assert [found[name, "eu"] for name in held] == [3, 2**20, 1, 1]
    assert gauges(T0 + 60)["ready_tasks", "idle", "pinned"] == 1


def test_another_user_is_not_told_why_a_worker_refuses_a_task(books):
    books.join("eu-1", 1)
    books.join("us-1", 1)
    blocker = books.submit(at("us", 1.0))
    books.run(blocker, 0, 0, "us-1")
    movable = books.submit(anywhere({"call": "private_module:run"}))
    assert "private_module" in why(books, movable)[1]
    other = Holder("other", "user", first_batch=1)
    assert "private_module" not in str(books.read(explain, movable, T0, None, other))
