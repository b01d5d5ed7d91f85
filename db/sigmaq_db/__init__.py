"""The record: SQLAlchemy models, queries, views and migrations."""
