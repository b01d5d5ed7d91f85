"""Tasks that may run at any of several clusters, and that hold CPUs, memory and GPUs.

No task or attempt is rewritten, however many there are.
"""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

_INTEGER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_UNFINISHED = "tasks_queued + tasks_running > 0"
_WIDE_AND_QUEUED = "tasks_queued > 0 AND cpus + memory + gpus > 1"
_SUBJOB_DEFAULTS = {"position": 0, "cpus": 1, "memory": 0, "gpus": 0}


def upgrade() -> None:
    if _on_postgresql():
        op.alter_column("subjobs", "cluster", nullable=True)
    else:
        _rebuild_subjobs()
    for name, default in _SUBJOB_DEFAULTS.items():
        op.add_column("subjobs", _required(name, default))
    op.add_column("subjobs", sa.Column("any_of", sa.Text()))
    _number_subjobs()
    where = sa.text(_WIDE_AND_QUEUED)
    op.create_index(
        "ix_subjobs_wide", "subjobs", ["job_id"], sqlite_where=where, postgresql_where=where
    )
    op.add_column("attempts", sa.Column("cluster", sa.Text()))
    op.add_column("attempts", sa.Column("other_machines", sa.Text()))
    op.add_column("attempts", sa.Column("peak_memory", sa.Double()))
    op.add_column("attempts", sa.Column("cpu_seconds", sa.Double()))
    op.add_column("workers", sa.Column("memory", _INTEGER))
    op.add_column("workers", _required("gpus", 0))
    op.add_column("workers", sa.Column("ends_at", sa.Double()))
    op.add_column("clusters", sa.Column("hosts", sa.JSON()))
    _replace_view("task_runs", _task_runs())
    _replace_view("cluster_status", _cluster_status())


def _on_postgresql() -> bool:
    return op.get_bind().dialect.name == "postgresql"


def _required(name: str, default: int) -> sa.Column[Any]:
    return sa.Column(name, _INTEGER, nullable=False, server_default=sa.text(str(default)))


def _rebuild_subjobs() -> None:
    """SQLite cannot drop NOT NULL. Renaming a new table into place would fail on users' views."""
    op.execute("PRAGMA defer_foreign_keys = ON")  # until the commit, when the rows are back
    op.execute("CREATE TABLE subjobs_0005 AS SELECT * FROM subjobs")
    op.drop_table("subjobs")
    op.create_table(
        "subjobs",
        sa.Column("id", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("job_id", _INTEGER, nullable=False),
        sa.Column("cluster", sa.Text(), nullable=True),
        sa.Column("release", sa.Double(), nullable=False),
        sa.Column("task_count", _INTEGER, nullable=False),
        sa.Column("tasks_queued", _INTEGER, nullable=False),
        sa.Column("tasks_running", _INTEGER, nullable=False),
        sa.Column("tasks_done", _INTEGER, nullable=False),
        sa.Column("tasks_failed", _INTEGER, nullable=False),
        sa.Column("work_queued", sa.Double(), nullable=False),
        sa.Column("last_ended_at", sa.Double(), nullable=True),
        sa.ForeignKeyConstraint(["cluster"], ["clusters.name"], name=op.f("fk_subjobs_cluster")),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=op.f("fk_subjobs_job_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_subjobs")),
    )
    op.execute("INSERT INTO subjobs SELECT * FROM subjobs_0005")
    op.drop_table("subjobs_0005")
    op.create_index(op.f("ix_subjobs_job_id"), "subjobs", ["job_id"])
    where = sa.text(_UNFINISHED)
    op.create_index("ix_subjobs_unfinished", "subjobs", ["cluster"], sqlite_where=where)


def _number_subjobs() -> None:
    """A job's subjobs have consecutive ids. A retry's take the positions of those they repeat."""
    first = "(SELECT min(s.id) FROM subjobs s WHERE s.job_id = subjobs.job_id)"
    op.execute(f'UPDATE subjobs SET "position" = id - {first} WHERE id != {first}')
    connection = op.get_bind()
    retries = sa.text("SELECT id, retry_of FROM jobs WHERE retry_of IS NOT NULL ORDER BY id")
    inherit = sa.text("""
        UPDATE subjobs SET "position" = coalesce(
            (SELECT s."position" FROM subjobs s
             WHERE s.job_id = :retry_of AND s.cluster = subjobs.cluster), "position")
        WHERE job_id = :id
    """)
    if pairs := [row._asdict() for row in connection.execute(retries)]:
        connection.execute(inherit, pairs)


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
    """


def _sum(value: str, source: str, kind: str = "BIGINT") -> str:
    return f"(SELECT CAST(coalesce(sum({value}), 0) AS {kind}) FROM {source})"


def _cluster_status() -> str:
    online = "(SELECT count(*) FROM machines m WHERE m.cluster = c.name)"
    pinned = f"subjobs s WHERE s.cluster = c.name AND {_UNFINISHED}"
    tab = "chr(9)" if _on_postgresql() else "char(9)"
    listed = f"replace(q.any_of, {tab} || c.name || {tab}, '') != q.any_of"
    return f"""
        SELECT c.name AS cluster,
               coalesce(nullif({online}, 0), c.declared_machines) AS machines,
               {online} AS machines_online,
               CAST(coalesce(held.cpus, 0) AS BIGINT) AS machines_busy,
               {_sum("s.tasks_queued", pinned)} AS tasks_queued,
               {_sum("s.work_queued * s.cpus", pinned, "DOUBLE PRECISION")} AS work_queued_seconds,
               c.draining,
               CAST(coalesce(movable.tasks, 0) AS BIGINT) AS movable_tasks_queued,
               {_sum("w.gpus", "workers w WHERE w.cluster = c.name")} AS gpus_online,
               CAST(coalesce(held.gpus, 0) AS BIGINT) AS gpus_busy,
               CAST(coalesce(held.memory, 0) AS BIGINT) AS memory_busy_mib
        FROM clusters c
        LEFT JOIN (
            SELECT coalesce(s.cluster, a.cluster) AS name,
                   sum(s.cpus) AS cpus, sum(s.memory) AS memory, sum(s.gpus) AS gpus
            FROM attempts a JOIN subjobs s ON s.id = a.subjob_id
            WHERE a.finished_at IS NULL GROUP BY 1
        ) held ON held.name = c.name
        LEFT JOIN (
            SELECT c.name, sum(q.tasks) AS tasks
            FROM (SELECT any_of, sum(tasks_queued) AS tasks FROM subjobs
                  WHERE cluster IS NULL AND {_UNFINISHED} GROUP BY any_of) q
            JOIN clusters c ON q.any_of = 'all' OR {listed} GROUP BY c.name
        ) movable ON movable.name = c.name
    """
