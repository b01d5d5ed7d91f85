"""Facts about a database's views. Positions count, because programs unpack `SELECT *`."""

from sqlalchemy import inspect

from tests.promises.surface.facts import about


def view_facts(connection):
    inspector = inspect(connection)
    for view in inspector.get_view_names():
        for position, column in enumerate(inspector.get_columns(view)):
            yield from about(f"view {view}.{column['name']}", f"position {position}")
