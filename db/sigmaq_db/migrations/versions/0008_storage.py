"""Large batches written and deleted in pieces, inputs by reference, and limits on storage."""

import re

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

_INTEGER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_ROW_BYTES = 200
_DROPPED_FOREIGN_KEYS = {
    "tasks": "fk_tasks_subjob_id",
    "actions": "fk_actions_subjob_id",
    "subjobs": "fk_subjobs_job_id",
    "jobs": "fk_jobs_batch_id",
}


def upgrade() -> None:
    for table, constraint in _DROPPED_FOREIGN_KEYS.items():
        _drop_foreign_key(table, constraint)
    _create_table(
        "staged_batches",
        [_integer("id")],
        _integer("first_subjob"),
        _integer("last_subjob"),
        sa.Column("written_at", sa.Double()),
    )
    _create_table("pruned_batches", [_integer("id")])
    _create_table("pruned_jobs", [_integer("id")])
    _replace_view("task_runs", _task_runs())
    _replace_view("job_dependencies", _job_dependencies())
    op.add_column("outputs", sa.Column("conversion", sa.Text()))
    _add_result_lists()
    _add_storage_counts()
    _count_stored_bytes()


def _on_postgresql() -> bool:
    return op.get_bind().dialect.name == "postgresql"


def _integer(name: str) -> sa.Column[int]:
    return sa.Column(name, _INTEGER, autoincrement=False, nullable=False)


def _text(name: str) -> sa.Column[str]:
    return sa.Column(name, sa.Text(), nullable=False)


def _create_table(name: str, keys: list[sa.Column], *values: sa.Column) -> None:  # type: ignore[type-arg]
    key = sa.PrimaryKeyConstraint(*(column.name for column in keys), name=op.f(f"pk_{name}"))
    op.create_table(name, *keys, *values, key)


def _drop_foreign_key(table: str, constraint: str) -> None:
    """SQLite cannot drop one, so the table is made anew from its own definition.

    Renaming a new table into place would fail on users' views. The caller has turned foreign keys
    off, so the rows that refer to the table stay.
    """
    if _on_postgresql():
        op.drop_constraint(op.f(constraint), table, type_="foreignkey")
        return
    connection = op.get_bind()
    definitions = sa.text("""
        SELECT sql FROM sqlite_master WHERE lower(tbl_name) = :table AND sql IS NOT NULL
        ORDER BY type != 'table'""")
    definition, *indexes = connection.scalars(definitions, {"table": table})
    clause = rf",\s*CONSTRAINT {constraint} FOREIGN KEY\(\w+\) REFERENCES \w+ \(id\)"
    for statement in [
        f"CREATE TABLE {table}_0007 AS SELECT * FROM {table}",
        f"DROP TABLE {table}",
        re.sub(clause, "", definition),
        f"INSERT INTO {table} SELECT * FROM {table}_0007",
        f"DROP TABLE {table}_0007",
        *indexes,
    ]:
        connection.exec_driver_sql(statement)


def _add_result_lists() -> None:
    _create_table(
        "result_lists",
        [_integer("job_id")],
        _text("digest"),
        _integer("size"),
        sa.Column("content", sa.Text()),
    )
    op.create_index(op.f("ix_result_lists_digest"), "result_lists", ["digest"])
    _create_table(
        "result_pieces",
        [_integer("job_id"), _integer("piece")],
        *map(_integer, ["position", "task", "skip", "size"]),
        sa.Column("last", sa.Boolean(), nullable=False),
    )
    _create_table("input_waits", [_integer("job_id"), _integer("parent_id")])


def _add_storage_counts() -> None:
    op.add_column("tokens", sa.Column("max_stored", _INTEGER))
    none = sa.text("0")
    op.add_column(
        "tokens", sa.Column("stored_bytes", _INTEGER, nullable=False, server_default=none)
    )
    _create_table("batch_sizes", [_integer("batch_id")], _integer("size"))
    _create_table("token_parcels", [_text("token"), _text("digest")], _integer("size"))


def _bytes(*columns: str) -> str:
    length = "bit_length({}) / 8" if _on_postgresql() else "length(CAST({} AS BLOB))"
    return " + ".join(f"coalesce({length.format(column)}, 0)" for column in columns)


def _count_stored_bytes() -> None:
    """What the jobs so far keep, by the rules of `sigmaq_db.stored_bytes` at this revision."""
    of_subjob = "x JOIN subjobs s ON s.id = x.subjob_id"
    op.execute(f"""
        INSERT INTO batch_sizes (batch_id, size)
        SELECT j.batch_id, sum(parts.size) FROM (
            SELECT id AS job_id, {_ROW_BYTES} * (1 + tasks_total) AS size FROM jobs
            UNION ALL SELECT job_id, {_ROW_BYTES} FROM dependencies
            UNION ALL SELECT job_id, {_ROW_BYTES} + {_bytes("any_of")} FROM subjobs
            UNION ALL SELECT s.job_id, {_bytes("x.spec", "x.kind")} FROM actions {of_subjob}
            UNION ALL SELECT s.job_id,
                CASE WHEN x.number > 1 THEN {_ROW_BYTES} ELSE 0 END + {_bytes("x.error")}
                FROM attempts {of_subjob} WHERE x.finished_at IS NOT NULL
            UNION ALL SELECT s.job_id, {_bytes("x.result", "x.stdout", "x.stderr")}
                FROM outputs {of_subjob}
        ) parts JOIN jobs j ON j.id = parts.job_id GROUP BY j.batch_id
    """)
    owned = "b.submitted_by = tokens.name AND b.id >= coalesce(tokens.first_batch, 0)"
    op.execute(f"""
        INSERT INTO token_parcels (token, digest, size)
        SELECT needed.name, needed.digest, sum(length(p.content)) FROM (
            SELECT DISTINCT tokens.name, n.digest FROM job_parcels n
            JOIN jobs j ON j.id = n.job_id JOIN batches b ON b.id = j.batch_id
            JOIN tokens ON {owned}
        ) needed JOIN parcels p ON p.digest = needed.digest GROUP BY needed.name, needed.digest
    """)
    op.execute(f"""
        UPDATE tokens SET stored_bytes =
            (SELECT coalesce(sum(z.size), 0) FROM batch_sizes z
             JOIN batches b ON b.id = z.batch_id WHERE {owned})
            + (SELECT coalesce(sum(size), 0) FROM token_parcels WHERE token = tokens.name)
    """)


def _replace_view(name: str, query: str) -> None:
    if _on_postgresql():  # this keeps the grants on it, and users' views over it
        op.execute(f"CREATE OR REPLACE VIEW {name} AS {query}")
    else:
        op.execute(f"DROP VIEW {name}")
        op.execute(f"CREATE VIEW {name} AS {query}")


def _utc(seconds: str) -> str:
    if _on_postgresql():
        return f"to_timestamp({seconds})"
    micros = f"CAST(round({seconds} * 1000000) AS INTEGER)"
    return f"datetime({micros} / 1000000, 'unixepoch') || printf('.%06d', {micros} % 1000000)"


def _task_runs() -> str:
    """The join with `batches` hides the jobs that are being pruned."""
    return f"""
        SELECT j.id AS job_id, j.name AS job, coalesce(s.cluster, a.cluster) AS cluster,
               a.task, a.number AS attempt, a.machine, a.state,
               {_utc("a.started_at")} AS started_at,
               {_utc("a.finished_at")} AS finished_at,
               a.exit_code, a.finished_at - a.started_at AS run_seconds,
               j.batch_id, a.worker, a.error,
               s."position" AS subjob, s.cpus, nullif(s.memory, 0) AS memory_mib, s.gpus,
               '[' || a.machine || coalesce(',' || a.other_machines, '') || ']' AS machines,
               a.peak_memory AS peak_memory_mib, a.cpu_seconds
        FROM attempts a
        JOIN subjobs s ON s.id = a.subjob_id
        JOIN jobs j ON j.id = s.job_id
        JOIN batches b ON b.id = j.batch_id
    """


def _job_dependencies() -> str:
    return """
        SELECT d.job_id, d.parent_id, d.needs_success
        FROM dependencies d
        JOIN jobs j ON j.id = d.job_id
        JOIN batches b ON b.id = j.batch_id
    """
