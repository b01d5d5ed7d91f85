"""Tokens for users and sites, who changed what, and each user's use of the machines."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

_INTEGER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    _rebuild_tokens()
    op.create_table(
        "audit_entries",
        sa.Column("id", _INTEGER, nullable=False),
        sa.Column("changed_at", sa.Double(), nullable=False),
        sa.Column("changed_by", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("job_id", _INTEGER),
        sa.Column("cluster", sa.Text()),
        sa.Column("old_weight", sa.Double()),
        sa.Column("new_weight", sa.Double()),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_audit_entries")),
    )
    op.create_index(op.f("ix_audit_entries_job_id"), "audit_entries", ["job_id"])
    op.create_table(
        "machine_use",
        sa.Column("submitter", sa.Text(), nullable=False),
        sa.Column("cluster", sa.Text(), nullable=False),
        sa.Column("seconds", sa.Double(), nullable=False),
        sa.Column("excess", sa.Double(), nullable=False),
        sa.Column("allotted", _INTEGER),
        sa.Column("counted_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("submitter", "cluster", name=op.f("pk_machine_use")),
    )
    op.execute(f"""
        CREATE VIEW audit_log AS
        SELECT {_utc("e.changed_at")} AS changed_at, e.changed_by, e.action,
               e.job_id, e.cluster, e.old_weight, e.new_weight
        FROM audit_entries e
    """)
    op.execute(f"CREATE VIEW user_shares AS {_user_shares()}")


def _rebuild_tokens() -> None:
    """SQLite cannot change a check."""
    op.execute("CREATE TABLE tokens_0006 AS SELECT * FROM tokens")
    op.drop_table("tokens")
    roles = "role IN ('read', 'submit', 'admin', 'user', 'worker')"
    op.create_table(
        "tokens",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.Column("cluster", sa.Text()),
        sa.Column("share", sa.Double()),
        sa.Column("max_queued", _INTEGER),
        sa.Column("first_batch", _INTEGER),
        sa.CheckConstraint(roles, name=op.f("ck_tokens_role")),
        sa.CheckConstraint(
            "(role = 'worker') = (cluster IS NOT NULL)", name=op.f("ck_tokens_cluster")
        ),
        sa.CheckConstraint(
            "(role = 'user') = (first_batch IS NOT NULL)", name=op.f("ck_tokens_first_batch")
        ),
        sa.PrimaryKeyConstraint("name", name=op.f("pk_tokens")),
        sa.UniqueConstraint("digest", name=op.f("uq_tokens_digest")),
    )
    op.execute("""
        INSERT INTO tokens (name, digest, role, created_at, share)
        SELECT name, digest, role, created_at, CASE WHEN role != 'read' THEN 1 END FROM tokens_0006
    """)
    op.drop_table("tokens_0006")


def _utc(seconds: str) -> str:
    if op.get_bind().dialect.name == "postgresql":
        return f"to_timestamp({seconds})"
    micros = f"CAST(round({seconds} * 1000000) AS INTEGER)"
    return f"datetime({micros} / 1000000, 'unixepoch') || printf('.%06d', {micros} % 1000000)"


def _user_shares() -> str:
    return """
        WITH open_work AS (
            SELECT b.submitted_by AS name, sum(s.tasks_queued) AS queued,
                   sum(s.tasks_running * s.cpus) AS busy
            FROM jobs j
            JOIN batches b ON b.id = j.batch_id
            JOIN subjobs s ON s.job_id = j.id
            WHERE j.settled_at IS NULL
            GROUP BY b.submitted_by
        ), used AS (
            SELECT submitter AS name, sum(seconds) AS seconds FROM machine_use GROUP BY submitter
        ), users AS (
            SELECT n.name, coalesce(t.share, 1) AS share, t.max_queued,
                   CAST(coalesce(w.queued, 0) AS BIGINT) AS tasks_queued,
                   CAST(coalesce(w.busy, 0) AS BIGINT) AS machines_busy,
                   coalesce(u.seconds, 0.0) AS recent_machine_seconds,
                   CASE WHEN w.name IS NULL THEN 0.0 ELSE coalesce(t.share, 1) END AS claim
            FROM (SELECT name FROM tokens WHERE share IS NOT NULL
                  UNION SELECT name FROM open_work UNION SELECT name FROM used) n
            LEFT JOIN tokens t ON t.name = n.name
            LEFT JOIN open_work w ON w.name = n.name
            LEFT JOIN used u ON u.name = n.name
        )
        SELECT name, share,
               coalesce(claim / nullif(sum(claim) OVER (), 0), 0.0) AS share_fraction,
               recent_machine_seconds,
               coalesce(recent_machine_seconds / nullif(sum(recent_machine_seconds) OVER (), 0),
                        0.0) AS use_fraction,
               machines_busy, tasks_queued, max_queued
        FROM users
    """
