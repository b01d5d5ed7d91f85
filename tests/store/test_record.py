"""What the record holds after each kind of report."""

import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from sqlalchemy.exc import IntegrityError

from sigmaq.errors import InputError
from sigmaq.formats import parse_workload
from sigmaq_db import controls, counters, models, progress, rows, topology
from sigmaq_db.database import Database
from sigmaq_db.leadership import Leadership
from sigmaq_workers.protocol.messages import Start
from tests.harness.deployment import job
from tests.harness.invariants import check_invariants
from tests.harness.waiting import wait_for
from tests.store.record import T0, TESTER, WORKER, Record

LIVES = [
    "succeeded",
    "failed succeeded",
    "failed failed",
    "lost failed succeeded",
    "lost failed failed",
]


def utc(value):
    return (
        value.astimezone(UTC)
        if isinstance(value, datetime)
        else datetime.fromisoformat(f"{value}Z")
    )


def test_the_views_give_exact_figures_and_count_failures_apart(database):
    record = Record(
        database,
        job("late", eu=[1.0], weight=2, release=1, due=3),
        job("early", eu=[1.0], weight=3, due=100),
        job("failed", eu=[1.0], weight=1000),
        job("cancelled", eu=[1.0]),
        job("waiting", eu=[7.0, {"command": "true"}]),
    )
    record.end(Start(1, 0, 1, 0, T0 + 1), T0 + 5.000001)
    record.end(Start(2, 0, 1, 1, T0), T0 + 2)
    record.end(Start(3, 0, 1, 1, T0 + 2), T0 + 3, "failed")
    record.commit()
    with database.write() as connection:
        controls.cancel(connection, [4], TESTER, T0 + 1)
    record.reload()
    record.commit()

    figures = "jobs, jobs_done, jobs_failed, jobs_cancelled, weighted_completion, weighted_flow"
    assert record.sql(f"SELECT {figures}, weighted_lateness FROM batch_objective")[0] == (
        pytest.approx((5, 2, 1, 1, 2 * 5 + 3 * 100, 2 * 4 + 3 * 2, 2 * 2), abs=1e-5)
    )
    late, _, failed, *_ = record.sql("SELECT * FROM job_status ORDER BY job_id")
    assert utc(late.finished_at) == datetime(2027, 1, 15, 8, 0, 5, 250001, UTC)
    assert (failed.completion_seconds, failed.flow_seconds) == (None, None)
    assert record.sql("SELECT machines, tasks_queued, work_queued_seconds FROM cluster_status") == [
        (2, 2, 7.0)
    ]


@pytest.mark.parametrize("seed", range(6))
def test_repeats_lost_starts_and_restarts_leave_the_same_record(database, seed):
    rng, now = random.Random(seed), T0
    task = {"duration": 1, "count": 3, "retries": 1}
    record = Record(database, *(job(f"job {number}", eu=[task]) for number in range(4)))
    told, expected = [], []
    for subjob, index in rng.sample([(s, i) for s in range(1, 5) for i in range(3)], 12):
        states = rng.choice(LIVES).split()
        for attempt, state in enumerate(states, 1):
            start, now = Start(subjob, index, attempt, 0, now), now + 1
            if rng.random() < 0.7:
                record.ledger.attempts.start(WORKER, start)
            if rng.random() < 0.3:
                record.commit()
                record.reload()
            record.end(start, now, state)
            told.append(start)
            expected.append((subjob, index, attempt, state))
            again = rng.choice(told)
            record.ledger.attempts.start(WORKER, again)
            record.end(again, now + 99, rng.choice(["succeeded", "failed", "lost"]))
    record.commit()
    assert record.sql(
        "SELECT job_id, task, attempt, state FROM task_runs ORDER BY 1, 2, 3"
    ) == sorted(expected)
    assert not record.ledger.jobs
    check_invariants(record.sql)


def test_the_database_itself_refuses_a_second_success(database):
    record = Record(database, job(eu=[1.0]))
    record.end(Start(1, 0, 1, 0, T0), T0 + 1)
    changes, _ = record.ledger.take_changes(T0)
    changes.attempts[1, 0, 2] = replace(changes.attempts[1, 0, 1], number=2)
    with pytest.raises(IntegrityError), database.write() as connection:
        progress.record(connection, changes, T0)


def test_an_earlier_epoch_can_no_longer_write(database):
    with database.write() as connection:
        first = counters.begin_epoch(connection, T0)
        second = counters.begin_epoch(connection, T0 - 1000)
        counters.fence(connection, second, 5)
    assert second > first
    with pytest.raises(counters.DeposedError), database.write() as connection:
        counters.fence(connection, first, 5)


def test_one_holder_leads_at_a_time(database, database_url):
    with closing(Database(database_url)) as other:
        first, second = Leadership(database, 30), Leadership(other, 30)
        assert (first.hold(), second.hold(), first.hold()) == (True, False, True)
        first.release()
        wait_for(second.hold)
        assert not first.hold()
        first.release()
        second.release()


def test_a_write_that_fails_leaves_no_trace_and_spares_those_beside_it(database):
    def submit(number):
        declared = [{"name": f"site {number}", "machines": 1}]
        used = "unknown" if number % 3 == 0 else f"site {number}"
        workload = parse_workload({"clusters": declared, "jobs": [job(**{used: [1.0]})]})

        def store(connection):
            topology.declare(connection, workload.clusters[0])
            workload.require_clusters()
            return number

        return database.write_together(store)

    with ThreadPoolExecutor(9) as threads, database.write():  # on SQLite, they queue behind this
        answers = [threads.submit(submit, number) for number in range(9)]
        wait_for(lambda: all(answer.running() or answer.done() for answer in answers))
    assert [type(answer.exception()) for answer in answers[::3]] == [InputError] * 3
    kept = [answer.result() for answer in answers if not answer.exception()]
    with database.read() as connection:
        assert topology.cluster_names(connection) == [f"site {number}" for number in kept]
    assert kept == [1, 2, 4, 5, 7, 8]


@pytest.mark.parametrize(
    ("row", "model"),
    [
        (rows.BatchRow, models.Batch),
        (rows.JobRow, models.Job),
        (rows.SubjobRow, models.Subjob),
    ],
)
def test_rows_have_their_tables_columns_in_order(row, model):
    assert list(row._fields) == model.__table__.columns.keys()
