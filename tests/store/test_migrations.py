"""The schema: equal to the models, safe from other releases, and readable in later ones."""

import json
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import inspect, text

from sigmaq.errors import InputError
from sigmaq_db.database import Database, DatabaseError
from sigmaq_db.migrate import VERSION_TABLE, alembic_config, open_database
from sigmaq_db.models import Base
from tests.store.released import FIXTURES, READER, restore, views

RELEASED = sorted({path.name.split(".")[0] for path in FIXTURES.glob("*.sql")})


def shape(connection):
    """What Alembic's comparison leaves out: checks, and the conditions of partial indexes."""
    inspector = inspect(connection)
    return {
        table: (
            sorted(
                (each["name"], each["sqltext"]) for each in inspector.get_check_constraints(table)
            ),
            sorted(
                (each["name"], [str(value) for value in each.get("dialect_options", {}).values()])
                for each in inspector.get_indexes(table)
            ),
            sorted(each["name"] for each in inspector.get_foreign_keys(table)),
            inspector.get_pk_constraint(table)["constrained_columns"],
            [column["name"] for column in inspector.get_columns(table)],  # bulk inserts go by order
        )
        for table in Base.metadata.tables
    }


def test_migrations_build_exactly_the_models(database, request, tmp_path):
    other = (
        tmp_path / "other.db"
        if database.is_sqlite
        else request.getfixturevalue("postgres").new_database()
    )
    options = {"version_table": VERSION_TABLE, "compare_server_default": True}
    options["include_object"] = lambda item, *_: item.info.get("enforced", True)
    with database.read() as migrated, closing(Database(str(other))) as empty, empty.write() as made:
        Base.metadata.create_all(made)
        assert (
            compare_metadata(MigrationContext.configure(migrated, opts=options), Base.metadata)
            == []
        )
        assert shape(migrated) == shape(made)


def test_the_current_schema_has_a_fixture(database):
    with database.read() as connection:
        assert (
            ScriptDirectory.from_config(alembic_config(connection)).get_current_head() in RELEASED
        )


@pytest.mark.parametrize("revision", RELEASED)
def test_a_released_database_opens_whole_and_its_work_goes_on(deployment, database_url, revision):
    dialect = restore(database_url, revision)
    open_database(database_url).close()
    expected = json.loads((FIXTURES / f"{revision}.{dialect}.json").read_text())
    for view, rows in views(deployment.sql).items():
        assert [{name: row[name] for name in expected[view][0]} for row in rows] == expected[view]

    deployment.start().start_worker("eu", 1, wait=False)  # the fixture's own may go first
    deployment.wait_until_settled()
    assert deployment.sql("SELECT name, state FROM job_status ORDER BY job_id") == [
        ("succeeded", "succeeded"),
        ("failed", "failed"),
        ("cancelled", "cancelled"),
        ("running", "succeeded"),
        ("queued é", "succeeded"),
    ]
    assert deployment.attempts(4) == ["lost", "succeeded"]
    reader = {"Authorization": f"Bearer {READER}"}
    results = deployment.coordinator.http.get("/v1/jobs/1/results", headers=reader).json()
    assert [each["result"] for each in results["results"]] == [None, "kept", None]
    assert (
        deployment.get("/v1/jobs/1/attempts", output=True)["attempts"][2]["stdout"] == "printed\n"
    )


def test_a_database_from_a_newer_release_is_refused_untouched(database, database_url, tmp_path):
    with database.write() as connection:
        connection.execute(text(f"UPDATE {VERSION_TABLE} SET version_num = '9999'"))
    database.close()
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match="schema 9999, from a newer release"):
        open_database(database_url)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files
    with database.read() as connection:
        assert connection.scalar(text(f"SELECT version_num FROM {VERSION_TABLE}")) == "9999"


def test_another_programs_database_is_refused(database_url):
    with closing(Database(database_url)) as theirs:
        with theirs.write() as connection:
            connection.execute(text("CREATE TABLE jobs (title TEXT)"))
        with pytest.raises(InputError, match=r"another program's tables \(jobs\)"):
            open_database(database_url)
        with theirs.read() as connection:
            assert inspect(connection).get_table_names() == ["jobs"]


def test_coordinators_that_start_together_migrate_once(deployment, database_url):
    deployment.start_redis()
    together = [deployment.start_coordinator(wait=False) for _ in range(2)]
    with ThreadPoolExecutor() as threads:
        list(threads.map(lambda coordinator: coordinator.wait_until_ready(), together))
    assert deployment.value("SELECT count(*) FROM counters") == 4


def test_a_sqlite_file_is_private_and_a_damaged_one_is_named(tmp_path):
    open_database(str(tmp_path / "new.db")).close()
    assert stat.S_IMODE((tmp_path / "new.db").stat().st_mode) == 0o600
    (tmp_path / "notes.db").write_text("these are somebody's notes" * 100)
    with pytest.raises(DatabaseError, match="not a database"):
        open_database(str(tmp_path / "notes.db"))


@pytest.mark.parametrize(
    "url", ["mysql://me:hunter2@localhost/x", "sqlite://", "postgresql://me:hunter2@localhost:port"]
)
def test_an_unusable_url_is_refused_without_its_password(url):
    with pytest.raises(InputError, match="--database must be") as refusal:
        open_database(url)
    assert "hunter2" not in str(refusal.value)


def test_what_users_built_on_the_tables_survives_an_upgrade(database_url):
    restore(database_url, "0007")
    with closing(Database(database_url)) as old, old.write() as connection:
        for statement in [
            "CREATE TABLE notes (job BIGINT REFERENCES jobs (id) ON DELETE CASCADE, note TEXT)",
            "INSERT INTO notes VALUES (1, 'keep')",
            "CREATE INDEX by_name ON jobs (name)",
            """CREATE VIEW noted AS SELECT DISTINCT name, note
               FROM notes JOIN jobs ON id = notes.job JOIN task_runs ON job_id = id""",
        ]:
            connection.execute(text(statement))
    with closing(open_database(database_url)) as new, new.read() as connection:
        assert connection.execute(text("SELECT * FROM noted")).all() == [("succeeded", "keep")]
        assert "by_name" in {index["name"] for index in inspect(connection).get_indexes("jobs")}
        if new.is_sqlite:
            assert connection.scalar(text("PRAGMA foreign_keys")) == 1
            assert connection.execute(text("PRAGMA foreign_key_check")).all() == []
