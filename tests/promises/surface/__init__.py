"""The public surface as facts. At a release, store it with `python -m tests.promises.surface`."""

from pathlib import Path

from tests.promises.surface.commands import command_facts
from tests.promises.surface.library import module_facts
from tests.promises.surface.routes import route_facts
from tests.promises.surface.views import view_facts

SNAPSHOT = Path(__file__).parents[1] / "surface.txt"


def current_facts(database_url):
    import sigmaq.plots
    from sigmaq_cli.main import app
    from sigmaq_coordinator.api.app import create_app
    from sigmaq_db.migrate import open_database

    database = open_database(database_url)
    with database.read() as connection:
        views = set(view_facts(connection))
    database.close()
    return {
        *module_facts(sigmaq),
        *module_facts(sigmaq.plots),
        *command_facts(app),
        *route_facts(create_app(coordinator=None).openapi()),
        *views,
    }
