"""Movable and wide tasks in the record, and in all that reads or copies it."""

import base64
import json
import math
from contextlib import closing

import pytest
from sqlalchemy import text

from sigmaq.model import Cluster
from sigmaq.model.shapes import PLAIN, Capacity, Shape
from sigmaq.parcels import digest_of
from sigmaq_db import open_work, parcels, pruning, results, retrying, topology
from sigmaq_db.database import Database
from sigmaq_db.migrate import open_database
from sigmaq_db.queries import batches, clusters, jobs, outcomes, subjobs
from tests.store.books import T0, Books, anywhere, at, task
from tests.store.record import ORIGIN
from tests.store.released import restore

WIDE = {"cpus": 2, "memory": "1G", "gpus": 1}


@pytest.fixture
def books(database):
    books = Books(database)
    books.join("eu-1", 4, memory=4096, gpus=2, ends_at=T0 + 60)
    books.join("us-1", 2)
    books.join("EU-1", 1)  # a name that another's matches but for its case
    return books


def test_work_is_stored_by_shape_and_read_back_whole(books):
    mixed = at(["us", "eu"], 3.0, task(2, **WIDE), task(cpus=1))
    id = books.submit(at("eu", 1.0), mixed, anywhere(task(4)), at(["us"], 1.0))
    books.run(id, 1, 2, "eu-1", (3, 0))
    books.run(id, 2, 0, "us-1", (1,), "succeeded", peak_memory=12.5, cpu_seconds=0.25)

    (job,) = books.read(open_work.unsettled_jobs)
    assert [(s.position, s.sites, s.shape, list(s.numbers), s.task_count) for s in job.subjobs] == [
        (0, ("eu",), PLAIN, [0], 1),
        (1, ("us", "eu"), Shape(2, 1024, 1), [1, 2], 4),
        (1, ("us", "eu"), PLAIN, [0, 3], 4),
        (2, None, PLAIN, [1, 2, 3], 4),
        (3, ("us",), PLAIN, [0], 1),
    ]
    _, wide, narrow, *_ = job.subjobs
    assert json.loads(wide.actions[0].spec) == {"cpus": 2, "memory": 1024, "gpus": 1}
    assert [json.loads(action.spec) for action in narrow.actions.distinct] == [{}, {"cpus": 1}]
    assert [(each.cluster, each.machine, each.others) for each in wide.attempts] == [
        ("eu", 3, (0,))
    ]

    columns = "subjob, cluster, machines, cpus, memory_mib, gpus, peak_memory_mib, cpu_seconds"
    assert books.sql(f"SELECT {columns} FROM task_runs ORDER BY subjob") == [
        (1, "eu", "[3,0]", 2, 1024, 1, None, None),
        (2, "us", "[1]", 1, None, 0, 12.5, 0.25),
    ]
    columns = "cluster, machines_busy, gpus_busy, memory_busy_mib, tasks_queued"
    assert sorted(books.sql(f"SELECT {columns}, movable_tasks_queued FROM cluster_status")) == [
        ("EU", 0, 0, 0, 0, 3),
        ("eu", 2, 1, 1024, 1, 6),
        ("us", 0, 0, 0, 1, 6),
    ]
    described = books.read(subjobs.of_job, id)
    assert [(s["cluster"], s["tasks_queued"], s["ran_at"]) for s in described] == [
        ("eu", 1, {}),
        ("any of us, eu", 3, {"eu": 1}),
        ("any cluster", 3, {"us": 1}),
        ("us", 1, {}),
    ]
    assert [shape["ran_at"] for shape in described[1]["shapes"]] == [{"eu": 1}, {}]
    spans, _ = books.read(clusters.recent_spans, T0, 10)
    assert [(span["cluster"], span["machines"]) for span in spans] == [("eu", [3, 0]), ("us", [1])]
    (placements,) = batches.placements(books.database, 1)
    assert [(each["subjob"], each["cluster"]) for each in placements] == [(2, "us")]


def test_results_keep_their_order_through_a_retry(books):
    mixed = at(["eu", "us"], task(), task(**WIDE), task())
    first = books.submit(at("us", 1.0), mixed, at("eu", 1.0))
    books.run(first, 0, 0, "us-1", state="succeeded", result="a")
    books.run(first, 1, 0, "us-1", state="succeeded", result="b")
    books.run(first, 1, 1, "eu-1", (0, 1), "failed", error="why")
    books.run(first, 1, 2, "eu-1", state="failed")
    books.run(first, 2, 0, "eu-1", state="succeeded", result="e")
    books.close(first, "failed")
    (outcome,) = books.read(outcomes.outcomes, [(first, first)], {})["jobs"]
    assert outcome["results"] == ['"a"', '"b"']
    assert [outcome["failure"][key] for key in ("cluster", "task", "error")] == ["eu", 1, "why"]

    def attempts(**wanted):
        found, _ = books.read(jobs.attempts, jobs.AttemptFilter(first, **wanted), False, 9, 0)
        return [(each["subjob"], each["task"]) for each in found]

    assert attempts() == [(0, 0), (1, 0), (1, 1), (1, 2), (2, 0)]
    assert attempts(cluster="us") == [(0, 0), (1, 0)]
    assert attempts(cluster="eu", subjob=1) == [(1, 1), (1, 2)]

    ((second, _),) = retrying.submit_retry(books.database, first, ORIGIN, lambda: T0).jobs
    (job,) = books.read(open_work.unsettled_jobs)
    assert [(s.position, s.sites, s.shape.cpus, list(s.numbers)) for s in job.subjobs] == [
        (1, ("eu", "us"), 2, [1]),
        (1, ("eu", "us"), 1, [2]),
    ]
    books.run(second, 1, 2, "us-1", state="succeeded", result="d")
    books.run(second, 1, 1, "eu-1", (0, 1), "succeeded", result="c")
    books.close(second, "succeeded")
    index = books.read(results.build_index, second, results.Budget())
    assert json.loads(index.summary.content) == list("abcde")
    listed, _ = books.read(jobs.results, second, 9, 0)
    assert [json.loads(row["result"]) for row in listed] == list("abcde")
    assert pruning.prune(books.database, T0 + 2, dry_run=False) == (2, 2)


def test_a_job_and_its_parcels_belong_only_to_its_sites(books):
    content = b"a pickled function"
    digest = digest_of(content)
    call = {"call": "a:b", "executor": digest}
    sent = {"parcels": {digest: base64.b64encode(content).decode()}}
    places = at("eu", call), at(["us", "eu"], call), anywhere(call)
    ids = [books.submit(subjob, workload=sent) for subjob in places]
    books.join("late-1", 1)

    def jobs_at(cluster):
        found, _ = books.read(jobs.jobs, jobs.JobFilter(cluster=cluster), 9, 0)
        return sorted(job["id"] for job in found)

    for cluster, allowed in {"eu": ids, "us": ids[1:], "EU": ids[2:], "late": ids[2:]}.items():
        assert [id for id in ids if books.read(parcels.piece, cluster, id, digest, 0)] == allowed
        assert jobs_at(cluster) == allowed
    assert not books.read(parcels.piece, "u", ids[1], digest, 0)
    books.run(ids[2], 0, 0, "us-1")
    assert (jobs_at("us"), jobs_at("late")) == (ids[1:], [])


def test_workers_and_declared_clusters_keep_their_shapes(books):
    hosts = [{"machines": 2, "memory": "1G", "gpus": 1, "count": 2}, {"speeds": [3]}]
    books.write(topology.declare, Cluster(name="gpu", hosts=hosts))
    stored = {cluster.name: cluster.hosts for cluster in books.read(topology.clusters)}
    assert stored["gpu"] == [Capacity((0, 1), 1024, 1), Capacity((2, 3), 1024, 1), Capacity((4,))]
    assert stored["us"] == [Capacity((0, 1), math.inf, 0)]
    worker = next(each for each in books.read(topology.workers) if each.name == "eu-1")
    assert (worker.capacity, worker.ends_at) == (Capacity((0, 1, 2, 3), 4096, 2), T0 + 60)


def test_old_subjobs_get_their_positions_and_users_views_survive(database_url):
    restore(database_url, "0005")
    job = """
        INSERT INTO jobs (id, batch_id, name, weight, "release", fail_fast, retry_of, state,
                          tasks_total, tasks_done, tasks_failed)
        VALUES (:id, 1, 'old', 1, 0, false, :of, 'queued', 1, 0, 0)"""
    subjob = "INSERT INTO subjobs VALUES (:id, :job, :cluster, 0, 1, 1, 0, 0, 0, 0, NULL)"
    with closing(Database(database_url)) as old, old.write() as connection:
        retried = {101: None, 102: 101, 103: 102}
        connection.execute(text(job), [{"id": id, "of": of} for id, of in retried.items()])
        for id, (of, cluster) in enumerate([(101, "us"), (101, "eu"), (102, "eu"), (103, "eu")]):
            connection.execute(text(subjob), {"id": 100 + id, "job": of, "cluster": cluster})
        connection.execute(text("CREATE VIEW mine AS SELECT DISTINCT cluster FROM task_runs"))
    with closing(open_database(database_url)) as database:
        books = Books(database)
        unsettled = books.read(open_work.unsettled_jobs)
        assert [[s.position for s in job.subjobs] for job in unsettled[-3:]] == [[0, 1], [1], [1]]
        assert [attempt.cluster for attempt in unsettled[0].subjobs[0].attempts] == ["eu"]
        assert books.sql("SELECT cluster FROM mine") == [("eu",)]
