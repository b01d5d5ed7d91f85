"""Pruning in pieces, and the room that it gives back, on both databases."""

import sqlite3
from contextlib import closing, contextmanager
from itertools import count

import pytest
from sqlalchemy import event, text

from sigmaq.errors import NotFoundError
from sigmaq_db import erasing, pruning
from sigmaq_db.migrate import open_database
from sigmaq_db.models import Base
from sigmaq_db.queries import clusters, jobs, outcomes, pipelines
from tests.harness.deployment import job
from tests.store.record import T0
from tests.store.released import restore
from tests.store.test_pipelines import Pipelines, step

_LASTING = {"counters", "clusters", "workers", "machines", "notices"}
_VIEWS = ("job_status", "task_runs", "batch_objective", "job_dependencies")


class CrashError(Exception):
    pass


def leftovers(record):
    tables = Base.metadata.tables.keys() - _LASTING
    return {table for table in tables if record.sql(f"SELECT 1 FROM {table} LIMIT 1")}


def end_all(record):
    with record.database.write() as connection:
        ended = f"state = 'cancelled', finished_at = {T0}, settled_at = {T0}"
        connection.execute(text(f"UPDATE jobs SET {ended}"))


@contextmanager
def before_each_write(database, act):
    write = database.write

    def after_acting():
        del database.write
        try:
            act()
        finally:
            database.write = after_acting
        return write()

    database.write = after_acting
    try:
        yield
    finally:
        del database.write


def test_a_batch_goes_at_once_however_often_pruning_is_cut_short(database):
    child = step("child", inputs={"x": "parent"})
    child["subjobs"][0]["tasks"][0]["env"] = {"LARGE": "x" * 50_000}
    record = Pipelines(database, step("parent", count=100), child)
    record.run(1, *range(100))
    record.run(2)
    assert all(record.sql(f"SELECT 1 FROM {view}") for view in _VIEWS)
    for survived in count(1):
        writes = count()

        def crash(writes=writes, survived=survived):
            if next(writes) == survived:
                raise CrashError

        try:
            with before_each_write(database, crash):
                record.prune()
            break
        except CrashError:
            assert not any(record.sql(f"SELECT 1 FROM {view}") for view in _VIEWS)
            with database.read() as connection:
                assert clusters.jobs_by_state(connection) == {}
                assert pipelines.batch_graph(connection, 1)["jobs"] == []
                assert outcomes.outcomes(connection, [(1, 2)], {})["jobs"] == []
                with pytest.raises(NotFoundError):
                    jobs.results(connection, 1, 10, 0)
            with pytest.raises(NotFoundError):
                record.submit(step("late", inputs={"x": 1}))
    assert survived > 5
    assert leftovers(record) == set()


def test_no_transaction_deletes_much_of_a_large_job_or_batch(database):
    small = [job(f"job {n}", eu=[1.0]) for n in range(2500)]
    record = Pipelines(database, job("large", eu=[{"duration": 1, "count": 25_000}]), *small)
    end_all(record)
    deleted = []

    @event.listens_for(database.engine, "after_cursor_execute")
    def note(_connection, cursor, statement, *_):
        if statement.startswith("DELETE"):
            deleted[-1] += cursor.rowcount

    with before_each_write(database, lambda: deleted.append(0)):
        assert record.prune() == 2501
    assert sum(deleted) > 32_500 and max(deleted) <= 10_000
    assert leftovers(record) == set()


def test_a_parent_is_spared_for_a_child_that_arrives_while_pruning(database):
    record = Pipelines(database, step("parent"))
    record.run(1, "x" * 5000)
    children = []

    def submit_child():
        children.extend([] if children else record.submit(step("child", inputs={"x": 1})))

    with before_each_write(database, submit_child):
        assert pruning.prune(database, T0 + 1, dry_run=False) == (0, 0)
    assert record.input(children[0], "x") == ["x" * 5000]


def test_the_batches_between_pruned_ones_stay_whole(database):
    record = Pipelines(database, step("j0", count=3))
    for number in range(1, 6):
        record.submit(step(f"j{number}", count=3))
    for id in (1, 2, 4, 6):
        record.run(id, 1, 2, 3)
    assert record.prune() == 4
    assert not erasing.erase_pruned(database)
    assert record.sql("SELECT subjob_id, count(*) FROM tasks GROUP BY 1 ORDER BY 1") == [
        (3, 3),
        (5, 3),
    ]


@pytest.mark.parametrize("revision", [None, "0002", "0007"])
def test_a_sqlite_file_and_its_log_shrink(tmp_path, revision):
    path = tmp_path / "sigmaq.db"
    if revision:
        restore(f"sqlite:///{path}", revision)
    with closing(open_database(str(path))) as database:
        with database.write() as connection:
            for piece in range(20):
                row = f"'unneeded', {piece}, false, zeroblob(1000000)"
                connection.execute(text(f"INSERT INTO parcels VALUES ({row})"))
        pruning.prune(database, 0.0, dry_run=False)
        assert sum(file.stat().st_size for file in tmp_path.glob("sigmaq.db*l")) == 0
        assert path.stat().st_size < 500_000
    with closing(sqlite3.connect(path)) as check:
        assert check.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
