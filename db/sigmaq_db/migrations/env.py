"""Alembic's entry point. The caller holds the transaction, so a migration is all or nothing."""

from alembic import context

from sigmaq_db.migrate import VERSION_TABLE
from sigmaq_db.models import Base

context.configure(
    connection=context.config.attributes["connection"],
    target_metadata=Base.metadata,
    version_table=VERSION_TABLE,
    transactional_ddl=True,
)
context.run_migrations()
