"""Limits on queued tasks, and the record of changes, on both databases."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from sigmaq.formats import parse_json_workload
from sigmaq_db import controls, pruning, retrying, submissions, tokens, topology
from sigmaq_db.admission import QuotaError
from sigmaq_db.migrate import open_database
from sigmaq_db.submissions import Origin
from tests.harness.deployment import job
from tests.harness.waiting import wait_for
from tests.store.record import T0, TESTER, Record


def limited(record, most):
    with record.database.write() as connection:
        secret = tokens.create(connection, tokens.Holder("ada", "user", max_queued=most), T0)
        return tokens.find(connection, secret)


def submit(record, holder, tasks, key=None):
    body = json.dumps({"jobs": [job(eu=[{"duration": 1, "count": tasks}])]})
    workload = parse_json_workload(body.encode())
    try:
        return submissions.submit(record.database, workload, Origin(holder, key), lambda: T0)
    except QuotaError:
        return None


def cancel_and_settle(record, id):
    with record.database.write() as connection:
        controls.cancel(connection, [id], TESTER, T0)
        connection.exec_driver_sql("UPDATE jobs SET settled_at = finished_at")


def test_the_limit_is_exact_under_concurrent_submissions(database):
    record = Record(database, job("another's", eu=[1.0] * 50))
    ada = limited(record, 10)
    with ThreadPoolExecutor(8) as threads:
        accepted = list(threads.map(lambda _: submit(record, ada, 3), range(16)))
    assert sum(map(bool, accepted)) == 3
    assert not submit(record, ada, 2)
    assert submit(record, ada, 1)
    assert record.sql("SELECT tasks_queued, max_queued FROM user_shares WHERE name = 'ada'") == [
        (10, 10)
    ]


def test_two_users_submissions_and_the_collector_do_not_deadlock(postgres):
    """The collector locks one token and then another, to count what their tasks have stored."""
    lock = "SELECT 1 FROM tokens WHERE name = '{}' FOR UPDATE NOWAIT"
    waiting = """SELECT count(*) FROM pg_stat_activity
                 WHERE wait_event_type = 'Lock' AND datname = current_database()"""
    with closing(open_database(postgres.new_database())) as database:
        record = Record(database, job(eu=[1.0]))
        ada, bob = limited(record, 10), tokens.Holder("bob", "submit")
        with database.write() as connection:
            tokens.create(connection, bob, T0)
        with ThreadPoolExecutor() as threads, database.write() as collector:
            collector.exec_driver_sql(lock.format("bob"))
            first = threads.submit(submit, record, bob, 1)
            wait_for(lambda: record.sql(waiting) == [(1,)], 30, "bob's submission to wait")
            second = threads.submit(submit, record, ada, 1)
            wait_for(lambda: record.sql(waiting) == [(2,)], 30, "ada's submission to wait")
            collector.exec_driver_sql(lock.format("ada"))
        assert first.result() and second.result()


def test_repeats_of_a_request_that_fills_the_limit_get_its_answer(database):
    record = Record(database, job(eu=[1.0]))
    ada = limited(record, 5)
    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(lambda _: submit(record, ada, 5, key="once"), range(8)))
    assert answers[0]
    assert answers == answers[:1] * 8


def test_a_cancelled_job_makes_room_and_a_retry_needs_it(database):
    record = Record(database, job(eu=[1.0]))
    ada = limited(record, 5)
    ((first, _),) = submit(record, ada, 4).jobs
    cancel_and_settle(record, first)
    assert submit(record, ada, 2)
    refusal = pytest.raises(QuotaError, match="has 2, and this would add 4")
    with refusal:
        retrying.submit_retry(database, first, Origin(ada), lambda: T0)


def test_pruning_takes_old_changes_but_not_a_clusters_last(database):
    record = Record(database, job("old", eu=[1.0]))
    (kept,) = record.submit(job("kept", eu=[1.0]))
    cancel_and_settle(record, 1)
    with database.write() as connection:
        controls.reweight(connection, kept, 2, TESTER, T0)
        for draining in (True, False, True):
            topology.set_draining(connection, "eu", draining, "operator", T0)
    assert pruning.prune(database, T0 + 1, dry_run=False).jobs == 1
    left = record.sql("SELECT action, job_id FROM audit_log ORDER BY action")
    assert left == [("drain", None), ("reweight", kept)]
