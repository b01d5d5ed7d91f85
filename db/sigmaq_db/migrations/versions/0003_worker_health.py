"""Workers' protocols and rests, and the jobs that tasks submit."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_INTEGER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def _partial_index(name: str, table: str, columns: list[str], condition: str) -> None:
    where = sa.text(condition)
    op.create_index(name, table, columns, sqlite_where=where, postgresql_where=where)


def upgrade() -> None:
    first = sa.text("1")
    op.add_column("workers", sa.Column("protocol", _INTEGER, nullable=False, server_default=first))
    op.add_column("workers", sa.Column("version", sa.Text()))
    op.add_column("workers", sa.Column("resting_until", sa.Double()))
    op.add_column("workers", sa.Column("rest_reason", sa.Text()))
    _partial_index(
        "ix_attempts_failed", "attempts", ["worker_id", "finished_at"], "state = 'failed'"
    )
    op.add_column("batches", sa.Column("from_job", _INTEGER))
    _partial_index("ix_batches_from_job", "batches", ["from_job"], "from_job IS NOT NULL")
