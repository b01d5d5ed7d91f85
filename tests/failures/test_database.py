"""A database that is read-only, full, locked, old or in another encoding."""

import re
import resource
import sqlite3
from contextlib import closing

import psycopg
import pytest

from sigmaq.errors import InputError
from sigmaq_db.database import Database
from sigmaq_db.migrate import open_database
from tests.harness.deployment import job
from tests.harness.waiting import wait_for


def status(deployment, path):
    return deployment.coordinator.http.get(path).status_code


def trouble(deployment):
    return deployment.get("/v1/overview")["trouble"] or ""


def submission_status(deployment):
    workload = {"jobs": [job(eu=[0.0] * 2000)]}
    return deployment.coordinator.http.post("/v1/batches", json=workload).status_code


def recovers(deployment):
    deployment.coordinator.wait_until_ready()
    (job_id,) = deployment.submit(job(eu=[0.0]))
    deployment.wait_for_state(job_id, "succeeded")


@pytest.mark.long
def test_a_coordinator_that_froze_within_a_batch_of_rows_loses_its_locks(deployment, postgres):
    deployment.database_url = postgres.new_database()
    deployment.start(eu=1)
    with (
        closing(Database(deployment.database_url)) as frozen,
        closing(frozen.engine.raw_connection()) as session,
        psycopg.connect(deployment.database_url) as user,
    ):
        user.execute("SELECT count(*) FROM job_status")
        wire = session.driver_connection.pgconn
        wire.exec_(b"BEGIN; SET LOCAL idle_in_transaction_session_timeout = 100")
        wire.enter_pipeline_mode()
        wire.send_query_params(b"UPDATE counters SET value = value", None)
        wire.send_flush_request()
        wire.flush()
        assert wire.get_result().command_tuples > 0
        recovers(deployment)
        assert "a silent coordinator" in deployment.coordinator.output
        session.invalidate()
        assert user.execute("SELECT count(*) FROM job_status").fetchone() == (1,)


@pytest.mark.long
def test_a_read_only_postgresql_is_not_ready_until_it_is_writable_again(deployment, postgres):
    deployment.database_url = postgres.new_database()
    user = deployment.start(eu=1).post("/v1/tokens", {"name": "ada", "role": "user"})
    as_user = {"Authorization": f"Bearer {user['token']}"}
    with psycopg.connect(deployment.database_url, autocommit=True) as admin:
        name = admin.info.dbname
        admin.execute(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
        admin.execute(
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity "
            "WHERE datname = current_database() AND pid != pg_backend_pid()"
        )
        wait_for(lambda: status(deployment, "/readyz") == 503)
        wait_for(lambda: "read-only" in trouble(deployment))
        seen = deployment.coordinator.http.get("/v1/overview", headers=as_user).json()["trouble"]
        assert seen == "database: the cause is hidden from users"
        assert submission_status(deployment) == 503
        assert status(deployment, "/healthz") == 200
        admin.execute(f"ALTER DATABASE {name} RESET default_transaction_read_only")
    recovers(deployment)


@pytest.mark.long
@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="it needs Linux")
def test_an_idle_coordinator_with_a_full_disk_is_not_ready(deployment):
    deployment.start(eu=1)
    pid = deployment.coordinator.pid
    before = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    size = (deployment.folder / "sigmaq.db-wal").stat().st_size
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, before[1]))
    wait_for(lambda: status(deployment, "/readyz") == 503)
    assert "disk" in trouble(deployment)
    assert submission_status(deployment) == 503
    resource.prlimit(pid, resource.RLIMIT_FSIZE, before)
    recovers(deployment)


@pytest.mark.long
def test_an_engine_that_waits_for_a_lock_is_first_unready_and_then_unhealthy(deployment):
    deployment.start(eu=1)
    # Past the worker's sync, and with no use of machines to store, the engine has nothing to write.
    wait_for(lambda: deployment.redis.call("HGET", "sigmaq:cluster:eu", "recorded") == b"1")
    wait_for(lambda: not deployment.sql("SELECT id FROM notices"))
    with closing(Database(deployment.database_url)) as other, other.write():
        wait_for(lambda: status(deployment, "/readyz") == 503)
        assert "lock" in trouble(deployment)
        deployment.redis.call("FLUSHALL")  # so that the engine has to write
        wait_for(lambda: "stuck" in trouble(deployment))
        wait_for(lambda: status(deployment, "/healthz") == 503, 60)
    assert re.search(r"stuck at .*sigmaq_db\.database", deployment.coordinator.output)
    recovers(deployment)
    assert status(deployment, "/healthz") == 200


@pytest.mark.long
def test_postgresql_in_sql_ascii_keeps_any_text(deployment, postgres, monkeypatch):
    monkeypatch.setenv("PGCLIENTENCODING", "LATIN1")
    deployment.database_url = postgres.new_database("SQL_ASCII")
    deployment.start(eu=1)
    (job_id,) = deployment.submit(job("größe ✓", eu=[{"command": "echo ✓ 𝜎", "count": 201}]))
    deployment.wait_for_state(job_id, "succeeded", 60)
    assert deployment.get(f"/v1/jobs/{job_id}")["name"] == "größe ✓"
    attempts = deployment.get(f"/v1/jobs/{job_id}/attempts", output=True)["attempts"]
    assert {attempt["stdout"] for attempt in attempts} == {"✓ 𝜎\n"}


@pytest.mark.parametrize("encoding", ["LATIN1", "WIN1252", "EUC_JP"])
def test_postgresql_in_a_narrow_encoding_is_refused_untouched(postgres, encoding):
    url = postgres.new_database(encoding)
    with pytest.raises(InputError, match=f"{encoding}.*--encoding UTF8"):
        open_database(url)
    with psycopg.connect(url) as connection:
        assert not connection.execute("SELECT 1 FROM pg_stat_user_tables").fetchall()


def test_a_sqlite_before_3_34_is_refused_by_its_version(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 26, 0))
    with pytest.raises(InputError, match=r"SQLite 3\.26\.0 is too old.*3\.34"):
        open_database(str(tmp_path / "sigmaq.db"))
