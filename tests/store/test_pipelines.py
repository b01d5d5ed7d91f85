"""Readiness, failure, retry and pruning in pipelines, on both databases."""

import base64
import json
import random
from itertools import count

import pytest

from sigmaq.errors import ConflictError, NotFoundError
from sigmaq.parcels import digest_of
from sigmaq.parcels.packing import pack
from sigmaq_db import controls, parcels, pruning, retrying
from sigmaq_db.pipelines import indexing, readiness
from sigmaq_workers.protocol.messages import Start
from tests.harness.deployment import job
from tests.harness.invariants import check_invariants
from tests.store.record import ORIGIN, T0, TESTER, WORKER, Record

CALL = {"call": "m:f"}


def fetch(database, id, digest):
    """A parcel, as a worker at `eu` gets it for the job."""
    content = b""
    with database.read() as connection:
        for number in count():
            piece = parcels.piece(connection, "eu", id, digest, number)
            assert len(piece.content) <= parcels.PIECE_BYTES
            content += piece.content
            if piece.last:
                break
    assert digest_of(content) == digest
    return content


class Pipelines(Record):
    def run(self, id, *results):
        """End the job's pending tasks, at `eu`: each with its result, or failing for `...`."""
        (subjob,) = self.ledger.jobs[id].record.subjobs
        assert not self.ledger.jobs[id].record.waiting_for
        for task, result in zip(list(subjob.numbers), results or [None], strict=True):
            state = "failed" if result is ... else "succeeded"
            text = None if result is ... else json.dumps(result)
            self.end(Start(subjob.id, task, 1, 0, T0), T0, state, result=text)
        self.commit()
        self.settle()

    def settle(self):
        """As if Redis had dropped the stopped jobs' tasks."""
        self.reload()
        while closing := (cluster := self.ledger.clusters["eu"]).closing:
            closing |= dict.fromkeys(closing, 0)
            self.ledger.worker_synced(WORKER, [], T0)
            assert not cluster.unsynced
            self.commit()
            self.reload()
        check_invariants(self.sql)

    def cancel(self, *ids):
        with self.database.write() as connection:
            controls.cancel(connection, ids, TESTER, T0)
        self.settle()

    def retry(self, id):
        accepted = retrying.submit_retry(self.database, id, ORIGIN, lambda: T0)
        self.settle()
        return {name: id for id, name in accepted.jobs}

    def ready(self):
        query = "SELECT name FROM jobs WHERE finished_at IS NULL AND waiting_for = 0 ORDER BY id"
        return [name for (name,) in self.sql(query)]

    def given(self, id):
        query = f"SELECT spec FROM actions JOIN subjobs s ON s.id = subjob_id WHERE job_id = {id}"
        return json.loads(self.sql(query)[0].spec)["given"]

    def index(self):
        """Do what the coordinator does for the jobs that wait for large results to be indexed."""
        while indexing.index_awaited(self.database):
            with self.database.write() as connection:
                readiness.release_indexed(connection, T0)
        self.settle()

    def fetch(self, id, digest):
        return fetch(self.database, id, digest)

    def input(self, id, name):
        given = self.given(id)[name]
        return json.loads(given if given.startswith("[") else self.fetch(id, given))

    def prune(self):
        return pruning.prune(self.database, T0 + 1, dry_run=False).jobs


def step(name, *after, count=1, inputs=None, **settings):
    task = CALL | {"count": count} | ({"inputs": inputs} if inputs else {})
    return job(name, eu=[task]) | {"after": list(after)} | settings


def test_a_failure_reaches_every_descendant_and_names_the_first_cause(database):
    record = Pipelines(
        database,
        step("last", "left", "right"),
        step("first"),
        step("left", "first"),
        step("right", "first"),
        step("tidy", after_any=["last"]),
    )
    record.run(2, ...)
    cause = "job 2 (first) failed: task 0 on eu: why"
    (late,) = record.submit(step("late", 1))
    record.settle()
    cancelled = "SELECT id, error, cancelled_by FROM jobs WHERE state = 'cancelled' ORDER BY id"
    assert record.sql(cancelled) == [(id, cause, 2) for id in (1, 3, 4, late)]
    assert record.ready() == ["tidy"]

    again = record.retry(2)
    assert list(again) == ["first", "last", "left", "right", "late"]
    for name in ("first", "left", "right", "last", "late"):
        record.run(again[name])
    assert record.ready() == ["tidy"]


def test_a_job_with_two_failed_parents_comes_back_with_the_last_of_their_retries(database):
    merge = step("merge", inputs={"a": "a", "b": "b"})
    record = Pipelines(database, step("a", count=3), step("b"), merge, step("unwanted", "a"))
    record.cancel(4)
    record.run(1, "x", ..., "z")
    record.run(2, ...)
    with pytest.raises(ConflictError, match="retry job 1 first"):
        record.retry(3)
    (a,) = record.retry(1).values()
    record.run(a, ...)
    (b,) = record.retry(2).values()
    again = record.retry(a)
    assert list(again) == ["a", "merge"]
    record.run(b, 7)
    record.run(again["a"], "y")
    assert record.given(again["merge"]) == {"a": '["x","y","z"]', "b": "[7]"}


def test_a_parent_that_has_been_retried_stands_for_its_retry(database):
    record = Pipelines(database, step("parent", count=2))
    record.run(1, "x", ...)
    (retried,) = record.retry(1).values()
    child, _ = record.submit(step("child", retried, inputs={"a": 1}), step("tidy", after_any=[1]))
    record.settle()
    assert record.ready() == ["parent"]
    record.run(retried, "y")
    assert record.ready() == ["child", "tidy"]
    assert record.given(child) == {"a": '["x","y"]'}


def test_prune_spares_what_a_live_job_needs(database, tmp_path):
    (tmp_path / "code.py").touch()
    content = pack([str(tmp_path / "code.py")])
    files, sent = [digest_of(content)], {digest_of(content): base64.b64encode(content).decode()}
    record = Pipelines(database, step("parent", count=2))
    record.run(1, "first", ...)
    (retried,) = record.retry(1).values()
    record.run(retried, "second")
    (idle,) = record.submit(step("idle", files=files), parcels=sent)
    record.run(idle)
    gate, child = record.submit(step("gate"), step("c", "gate", inputs={"x": retried}, files=files))

    assert record.prune() == 1
    assert record.sql("SELECT count(*) FROM parcels") == [(1,)]
    record.run(gate)
    assert record.given(child) == {"x": '["first","second"]'}
    record.run(child)
    assert record.prune() == 4
    for table in ("parcels", "job_parcels", "job_dependencies"):
        assert record.sql(f"SELECT * FROM {table}") == []


def test_no_retry_runs_without_a_parent_that_has_been_pruned(database):
    record = Pipelines(database, step("good"), step("bad"))
    record.run(1, "lost")
    record.run(2, ...)
    withdrawn, doomed, _ = record.submit(
        step("withdrawn", "gate", inputs={"x": 1}), step("doomed", 2), step("gate")
    )
    record.cancel(withdrawn)
    assert record.prune() == 2
    with pytest.raises(ConflictError, match="job 2, which has been pruned"):
        record.retry(doomed)
    again = record.retry(withdrawn)["withdrawn"]
    record.run(withdrawn + 2)
    ((error,),) = record.sql(f"SELECT error FROM jobs WHERE id = {again}")
    assert "the results of job 1 have been pruned" in error


@pytest.mark.parametrize(
    ("refused", "error"),
    [
        (step("b", 99), NotFoundError),
        (step("b", 2), NotFoundError),  # the id that it would get itself
        (step("b", files=[digest_of(b"never sent")]), ConflictError),
    ],
)
def test_nothing_is_stored_of_a_refused_submission(database, refused, error):
    record = Pipelines(database, step("a"))
    with pytest.raises(error):
        record.submit(refused, step("c"))
    assert record.sql("SELECT name FROM jobs") == [("a",)]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in (1, 2))]
)
def test_whatever_happens_every_job_ends_and_retries_finish_the_work(database, seed):
    rng, record, names = random.Random(seed), Pipelines(database, step("j0")), {"j0"}

    def latest(condition):
        query = "SELECT id FROM jobs j WHERE id NOT IN (SELECT coalesce(retry_of, 0) FROM jobs)"
        return [id for (id,) in record.sql(f"{query} AND {condition} ORDER BY id")]

    ready = "finished_at IS NULL AND waiting_for = 0"
    for number in range(1, 16):
        known = latest("true")
        after, after_any = (rng.sample(known, min(len(known), rng.randint(0, n))) for n in (2, 1))
        record.submit(step(f"j{number}", *after, after_any=after_any))
        names.add(f"j{number}")
        record.settle()
        if rng.random() < 0.2 and (unfinished := latest("finished_at IS NULL")):
            record.cancel(rng.choice(unfinished))
        elif rng.random() < 0.5 and (startable := latest(ready)):
            record.run(rng.choice(startable), rng.choice([1, ...]))
    while latest("state != 'succeeded'"):
        if startable := latest(ready):
            record.run(startable[0])
        else:
            causes = latest("state != 'succeeded' AND cancelled_by IS NULL")
            record.retry(min(causes, key=lambda id: _number_of(record, id)))
    succeeded = record.sql("SELECT name FROM jobs WHERE state = 'succeeded'")
    assert sorted(name for (name,) in succeeded) == sorted(names)


def _number_of(record, id):
    return int(record.sql(f"SELECT name FROM jobs WHERE id = {id}")[0].name[1:])


@pytest.mark.long
def test_a_long_chain_is_cancelled_and_brought_back(database):
    chain = [step(f"j{n}", f"j{n - 1}") for n in range(1, 1200)]
    record = Pipelines(database, step("j0"), *chain)
    record.cancel(1)
    assert record.sql("SELECT count(*) FROM jobs WHERE cancelled_by = 1") == [(1199,)]
    assert len(record.retry(1)) == 1200
    assert record.ready() == ["j0"]
