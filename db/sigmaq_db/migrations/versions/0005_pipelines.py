"""Jobs that wait for others, parcels, and retries that a task asks for."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

_INTEGER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    none = sa.text("0")
    op.add_column("jobs", sa.Column("waiting_for", _INTEGER, nullable=False, server_default=none))
    op.add_column("jobs", sa.Column("cancelled_by", _INTEGER))
    op.add_column("attempts", sa.Column("retry_at", sa.Double()))
    op.create_table(
        "dependencies",
        sa.Column("job_id", _INTEGER, nullable=False),
        sa.Column("parent_id", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("needs_success", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=op.f("fk_dependencies_job_id")),
        sa.PrimaryKeyConstraint("job_id", "parent_id", name=op.f("pk_dependencies")),
        sqlite_with_rowid=False,
    )
    op.create_index(op.f("ix_dependencies_parent_id"), "dependencies", ["parent_id"])
    op.create_table(
        "parcels",
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("piece", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("last", sa.Boolean(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("digest", "piece", name=op.f("pk_parcels")),
    )
    op.create_table(
        "job_parcels",
        sa.Column("job_id", _INTEGER, nullable=False),
        sa.Column("digest", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=op.f("fk_job_parcels_job_id")),
        sa.PrimaryKeyConstraint("job_id", "digest", name=op.f("pk_job_parcels")),
        sqlite_with_rowid=False,
    )
    op.create_index(op.f("ix_job_parcels_digest"), "job_parcels", ["digest"])
    op.execute(
        "CREATE VIEW job_dependencies AS SELECT job_id, parent_id, needs_success FROM dependencies"
    )
