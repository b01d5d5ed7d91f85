"""Large submissions, retries and cancellations, which must leave room for other writers."""

import json
import threading
from contextlib import closing
from itertools import count
from types import SimpleNamespace

import pytest
from sqlalchemy import event

from sigmaq.errors import ConflictError, InputError
from sigmaq.formats import parse_json_workload
from sigmaq.parcels import digest_of
from sigmaq_coordinator.engine.intake import Intake
from sigmaq_db import controls, notices, retrying, staging, submissions
from sigmaq_db.database import DatabaseError
from sigmaq_db.locking import FairLock
from tests.harness.deployment import job
from tests.harness.waiting import wait_for
from tests.store.record import ORIGIN, T0, TESTER, Record

TASKS = 25_000
LARGE = job("large", eu=[{"command": "true", "count": TASKS}])


class Crash(BaseException):
    pass


@pytest.fixture
def record(database):
    return Record(database, job("first", eu=[1.0]))


def submit(record, *jobs, origin=ORIGIN, clock=lambda: T0):
    workload = parse_json_workload(json.dumps({"jobs": jobs}).encode())
    return submissions.submit(record.database, workload, origin, clock)


def rows(record, table):
    return record.sql(f"SELECT count(*) FROM {table}")[0][0]


def once_tasks_exceed(record, stored, action):
    """A clock that calls `action` once, between two pieces of a write."""
    pending = [action]

    def clock():
        if pending and rows(record, "tasks") > stored:
            pending.pop()()
        return T0

    return clock


def cancel(record, *ids):
    with record.database.write() as connection:
        assert not controls.cancel(connection, ids, TESTER, T0)
    record.reload()
    with record.database.write() as connection:
        connection.exec_driver_sql(f"UPDATE jobs SET settled_at = {T0} WHERE state = 'cancelled'")


def test_others_write_between_the_pieces_and_see_none_of_them(record):
    seen = {}

    def look_and_submit():
        seen["jobs"] = record.sql("SELECT name FROM job_status")
        seen["queued"] = record.sql("SELECT tasks_queued FROM cluster_status")
        submit(record, job("bystander", eu=[1.0]))

    submit(record, LARGE, clock=once_tasks_exceed(record, 1, look_and_submit))
    assert seen == {"jobs": [("first",)], "queued": [(1,)]}
    assert record.sql("SELECT tasks_queued FROM cluster_status") == [(TASKS + 2,)]
    assert (rows(record, "tasks"), rows(record, "staged_batches")) == (TASKS + 2, 0)


def test_a_submission_that_fails_halfway_leaves_nothing(record):
    def fail():
        raise DatabaseError("away")

    with pytest.raises(DatabaseError):
        submit(record, LARGE, clock=once_tasks_exceed(record, 15_000, fail))
    left = [rows(record, table) for table in ("jobs", "tasks", "actions", "staged_batches")]
    assert left == [1, 1, 0, 0]


def test_a_large_submission_that_is_refused_at_its_end_leaves_no_parcels(record):
    tasks = [{"call": "m:f", "args": [letter * 1_000_000]} for letter in "abcdef"]

    def fail_once_written():
        if rows(record, "parcels"):
            raise ConflictError("refused")
        return T0

    with pytest.raises(ConflictError, match="refused"):
        submit(record, job(eu=tasks), clock=fail_once_written)
    assert rows(record, "parcels") == 0


@pytest.mark.parametrize(
    ("large", "refusal"),
    [
        (job(ue=[{"command": "true", "count": TASKS}]), "unknown cluster"),
        (LARGE | {"files": [digest_of(b"never sent")]}, "the coordinator lacks"),
    ],
)
def test_a_large_submission_with_a_mistake_is_refused_before_it_is_written(record, large, refusal):
    clock = once_tasks_exceed(record, 1, lambda: pytest.fail("tasks were written"))
    with pytest.raises(InputError, match=refusal):
        submit(record, large, clock=clock)


def test_what_a_crash_left_is_discarded_once_it_is_old(record, monkeypatch):
    def crash():
        raise Crash

    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(staging, "discard_abandoned", lambda *_, **__: None)
        submit(record, LARGE, clock=once_tasks_exceed(record, 15_000, crash))
    staging.discard_abandoned(record.database, T0 + 1)
    assert rows(record, "tasks") == 20_001
    staging.discard_abandoned(record.database, T0 + 3600)
    assert [rows(record, table) for table in ("tasks", "actions", "staged_batches")] == [1, 0, 0]


def test_a_submission_whose_pieces_were_discarded_is_not_accepted(record):
    clock = once_tasks_exceed(
        record, 1, lambda: staging.discard_abandoned(record.database, T0 + 3600)
    )
    with pytest.raises(DatabaseError, match="was discarded"):
        submit(record, LARGE, clock=clock)
    assert (rows(record, "jobs"), rows(record, "tasks")) == (1, 1)


def test_a_repeat_that_overtakes_a_large_submission_makes_one_batch(record):
    origin, repeats = ORIGIN._replace(key="key", digest="same"), []
    clock = once_tasks_exceed(
        record, 1, lambda: repeats.append(submit(record, LARGE, origin=origin))
    )
    assert [submit(record, LARGE, origin=origin, clock=clock)] == repeats
    assert (rows(record, "jobs"), rows(record, "tasks")) == (2, TASKS + 1)


def test_a_retry_keeps_due(record):
    ((first, _),) = submit(record, job(eu=[1.0], due=600)).jobs
    cancel(record, first)
    ((second, _),) = retrying.submit_retry(record.database, first, ORIGIN, lambda: T0 + 50).jobs
    assert record.sql(f"SELECT due_seconds FROM job_status WHERE job_id = {second}") == [(600,)]


def test_retries_of_two_parents_at_once_bring_their_child_back(record):
    parents = [LARGE | {"name": "a"}, job("b", eu=[1.0])]
    (a, _), (b, _), _ = submit(record, *parents, job("child", eu=[1.0], after=("a", "b"))).jobs
    cancel(record, a, b)
    clock = once_tasks_exceed(
        record, TASKS + 3, lambda: retrying.submit_retry(record.database, b, ORIGIN, lambda: T0)
    )
    accepted = retrying.submit_retry(record.database, a, ORIGIN, clock)
    assert [name for _, name in accepted.jobs] == ["a", "child"]
    assert (rows(record, "jobs"), rows(record, "tasks")) == (7, 2 * TASKS + 5)


def test_a_job_is_retried_once_however_the_requests_overlap(record):
    ((large, _),) = submit(record, LARGE).jobs
    cancel(record, large)
    clock = once_tasks_exceed(
        record, TASKS + 1, lambda: retrying.submit_retry(record.database, large, ORIGIN, lambda: T0)
    )
    with pytest.raises(ConflictError, match="was retried as job"):
        retrying.submit_retry(record.database, large, ORIGIN, clock)
    assert (rows(record, "jobs"), rows(record, "tasks")) == (3, 2 * TASKS + 1)


def test_a_long_chain_is_cancelled_and_retried_in_few_statements(record):
    links = [job(f"j{n}", eu=[1.0], after=(f"j{n - 1}",)) for n in range(1, 1000)]
    ((head, _), *_) = submit(record, job("j0", eu=[1.0]), *links).jobs
    statements = count()
    event.listen(record.database.engine, "before_cursor_execute", lambda *_: next(statements))
    cancel(record, head)
    assert len(retrying.submit_retry(record.database, head, ORIGIN, lambda: T0).jobs) == 1000
    assert next(statements) < 200
    waits = "SELECT waiting_for, count(*) FROM jobs WHERE retry_of > 0 GROUP BY 1 ORDER BY 1"
    assert record.sql(waits) == [(0, 1), (1, 999)]


def test_a_writer_that_asks_again_at_once_goes_behind_one_that_waits():
    lock, order = FairLock(), []

    def wait_for_turn():
        with lock:
            order.append("waiter")

    waiter = threading.Thread(target=wait_for_turn)
    with lock:
        waiter.start()
        wait_for(lambda: lock._waiting, 10, "the waiter to queue")
    with lock:
        order.append("again")
    waiter.join()
    assert order == ["waiter", "again"]


def test_a_job_enters_the_ledger_after_a_parent_that_overtook_it(record):
    """The child's batch has the lower id, as the parent is retried while it is being written."""
    ((parent, _),) = submit(record, job(eu=[{"command": "true", "count": 2 * TASKS}])).jobs
    cancel(record, parent)
    record.reload()
    settings = SimpleNamespace(policy=SimpleNamespace(fair_share=False))
    context = SimpleNamespace(database=record.database, ledger=record.ledger, settings=settings)
    context.clock = SimpleNamespace(now=lambda: T0)
    with record.database.read() as connection:
        intake = Intake(context, notices.pending(connection))
    clock = once_tasks_exceed(
        record,
        2 * TASKS + 1,
        lambda: retrying.submit_retry(record.database, parent, ORIGIN, lambda: T0),
    )
    ((child, _),) = submit(record, LARGE | {"after": [parent]}, clock=clock).jobs
    with closing(intake):
        intake.read()
        assert child not in record.ledger.jobs
        while intake.is_reading:
            intake.read_on()
    assert record.ledger.jobs[child].record.parents == (child + 1,)
    assert child + 1 in record.ledger.jobs
