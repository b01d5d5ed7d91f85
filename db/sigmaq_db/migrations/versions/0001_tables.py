"""The first tables."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_INTEGER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "batches",
        sa.Column("id", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("submitted_at", sa.Double(), nullable=False),
        sa.Column("submitted_by", sa.Text(), nullable=False),
        sa.Column("idempotency_key", sa.Text(), nullable=True),
        sa.Column("digest", sa.Text(), nullable=True),
        sa.Column("algorithm", sa.Text(), nullable=True),
        sa.Column("predicted", sa.Double(), nullable=True),
        sa.Column("lower_bound", sa.Double(), nullable=True),
        sa.Column("guarantee", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_batches")),
        sa.UniqueConstraint("idempotency_key", name=op.f("uq_batches_idempotency_key")),
    )
    op.create_table(
        "clusters",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("speeds", sa.JSON(), nullable=False),
        sa.Column("declared_machines", _INTEGER, nullable=False),
        sa.Column("draining", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("name", name=op.f("pk_clusters")),
    )
    op.create_table(
        "counters",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("value", _INTEGER, nullable=False),
        sa.PrimaryKeyConstraint("name", name=op.f("pk_counters")),
    )
    op.create_table(
        "forecasts",
        sa.Column("job_id", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("finish_at", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("job_id", name=op.f("pk_forecasts")),
    )
    op.create_table(
        "notices",
        sa.Column("id", _INTEGER, nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("subject", _INTEGER, nullable=True),
        sa.CheckConstraint("kind IN ('batch', 'job', 'clusters')", name=op.f("ck_notices_kind")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_notices")),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "plans",
        sa.Column("id", _INTEGER, nullable=False),
        sa.Column("planned_at", sa.Double(), nullable=False),
        sa.Column("algorithm", sa.Text(), nullable=False),
        sa.Column("jobs", _INTEGER, nullable=False),
        sa.Column("objective", sa.Double(), nullable=False),
        sa.Column("lower_bound", sa.Double(), nullable=False),
        sa.Column("guarantee", sa.Double(), nullable=True),
        sa.Column("planning_seconds", sa.Double(), nullable=False),
        sa.Column("detail", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_plans")),
    )
    op.create_table(
        "tokens",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.CheckConstraint("role IN ('read', 'submit', 'admin')", name=op.f("ck_tokens_role")),
        sa.PrimaryKeyConstraint("name", name=op.f("pk_tokens")),
        sa.UniqueConstraint("digest", name=op.f("uq_tokens_digest")),
    )
    op.create_table(
        "jobs",
        sa.Column("id", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("batch_id", _INTEGER, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("weight", sa.Double(), nullable=False),
        sa.Column("release", sa.Double(), nullable=False),
        sa.Column("due", sa.Double(), nullable=True),
        sa.Column("fail_fast", sa.Boolean(), nullable=False),
        sa.Column("retry_of", _INTEGER, nullable=True),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("tasks_total", _INTEGER, nullable=False),
        sa.Column("tasks_done", _INTEGER, nullable=False),
        sa.Column("tasks_failed", _INTEGER, nullable=False),
        sa.Column("started_at", sa.Double(), nullable=True),
        sa.Column("finished_at", sa.Double(), nullable=True),
        sa.Column("settled_at", sa.Double(), nullable=True),
        sa.CheckConstraint(
            "(state IN ('queued', 'running')) = (finished_at IS NULL)", name=op.f("ck_jobs_finish")
        ),
        sa.CheckConstraint(
            "state IN ('queued', 'running', 'succeeded', 'failed', 'cancelled')",
            name=op.f("ck_jobs_state"),
        ),
        sa.ForeignKeyConstraint(["batch_id"], ["batches.id"], name=op.f("fk_jobs_batch_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_jobs")),
    )
    op.create_index("ix_jobs_batch_id", "jobs", ["batch_id", "state"], unique=False)
    op.create_index(op.f("ix_jobs_retry_of"), "jobs", ["retry_of"], unique=False)
    op.create_index("ix_jobs_state", "jobs", ["state", "id"], unique=False)
    op.create_index(
        "ix_jobs_unsettled",
        "jobs",
        ["id"],
        unique=False,
        sqlite_where=sa.text("settled_at IS NULL"),
        postgresql_where=sa.text("settled_at IS NULL"),
    )
    op.create_table(
        "workers",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("cluster", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("queue", sa.Text(), nullable=False),
        sa.Column("allows", sa.JSON(), nullable=False),
        sa.Column("joined_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["cluster"], ["clusters.name"], name=op.f("fk_workers_cluster")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_workers")),
    )
    op.create_table(
        "machines",
        sa.Column("cluster", sa.Text(), nullable=False),
        sa.Column("number", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("worker_id", sa.Text(), nullable=False),
        sa.Column("speed", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["cluster"], ["clusters.name"], name=op.f("fk_machines_cluster")),
        sa.ForeignKeyConstraint(["worker_id"], ["workers.id"], name=op.f("fk_machines_worker_id")),
        sa.PrimaryKeyConstraint("cluster", "number", name=op.f("pk_machines")),
    )
    op.create_index(op.f("ix_machines_worker_id"), "machines", ["worker_id"], unique=False)
    op.create_table(
        "subjobs",
        sa.Column("id", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("job_id", _INTEGER, nullable=False),
        sa.Column("cluster", sa.Text(), nullable=False),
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
    op.create_index(op.f("ix_subjobs_job_id"), "subjobs", ["job_id"], unique=False)
    op.create_index(
        "ix_subjobs_unfinished",
        "subjobs",
        ["cluster"],
        unique=False,
        sqlite_where=sa.text("tasks_queued + tasks_running > 0"),
        postgresql_where=sa.text("tasks_queued + tasks_running > 0"),
    )
    op.create_table(
        "actions",
        sa.Column("subjob_id", _INTEGER, nullable=False),
        sa.Column("number", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("spec", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=True),
        sa.Column("retries", _INTEGER, nullable=False),
        sa.ForeignKeyConstraint(["subjob_id"], ["subjobs.id"], name=op.f("fk_actions_subjob_id")),
        sa.PrimaryKeyConstraint("subjob_id", "number", name=op.f("pk_actions")),
    )
    op.create_table(
        "attempts",
        sa.Column("subjob_id", _INTEGER, nullable=False),
        sa.Column("task", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("number", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("worker_id", sa.Text(), nullable=False),
        sa.Column("worker", sa.Text(), nullable=False),
        sa.Column("machine", _INTEGER, nullable=False),
        sa.Column("speed", sa.Double(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("started_at", sa.Double(), nullable=False),
        sa.Column("finished_at", sa.Double(), nullable=True),
        sa.Column("exit_code", _INTEGER, nullable=True),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("charged", sa.Boolean(), nullable=False),
        sa.CheckConstraint(
            "(state = 'running') = (finished_at IS NULL)", name=op.f("ck_attempts_finish")
        ),
        sa.CheckConstraint(
            "state IN ('running', 'succeeded', 'failed', 'cancelled', 'lost')",
            name=op.f("ck_attempts_state"),
        ),
        sa.CheckConstraint("finished_at >= started_at", name=op.f("ck_attempts_duration")),
        sa.ForeignKeyConstraint(["subjob_id"], ["subjobs.id"], name=op.f("fk_attempts_subjob_id")),
        sa.PrimaryKeyConstraint("subjob_id", "task", "number", name=op.f("pk_attempts")),
        sqlite_with_rowid=False,
    )
    op.create_index(op.f("ix_attempts_finished_at"), "attempts", ["finished_at"], unique=False)
    op.create_index(
        "uq_attempts_success",
        "attempts",
        ["subjob_id", "task"],
        unique=True,
        sqlite_where=sa.text("state = 'succeeded'"),
        postgresql_where=sa.text("state = 'succeeded'"),
    )
    op.create_table(
        "outputs",
        sa.Column("subjob_id", _INTEGER, nullable=False),
        sa.Column("task", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("attempt", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("result", sa.Text(), nullable=True),
        sa.Column("stdout", sa.Text(), nullable=False),
        sa.Column("stderr", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["subjob_id"], ["subjobs.id"], name=op.f("fk_outputs_subjob_id")),
        sa.PrimaryKeyConstraint("subjob_id", "task", "attempt", name=op.f("pk_outputs")),
    )
    op.create_table(
        "tasks",
        sa.Column("subjob_id", _INTEGER, nullable=False),
        sa.Column("number", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("duration", sa.Double(), nullable=True),
        sa.Column("action", _INTEGER, nullable=True),
        sa.Column("state", sa.Text(), nullable=False),
        sa.CheckConstraint(
            "state IN ('pending', 'succeeded', 'failed', 'cancelled')", name=op.f("ck_tasks_state")
        ),
        sa.ForeignKeyConstraint(["subjob_id"], ["subjobs.id"], name=op.f("fk_tasks_subjob_id")),
        sa.PrimaryKeyConstraint("subjob_id", "number", name=op.f("pk_tasks")),
        sqlite_with_rowid=False,
    )
    op.execute("INSERT INTO counters VALUES ('batch', 0), ('job', 0), ('subjob', 0), ('epoch', 0)")
