import signal

import pytest

from tests.harness.deployment import Deployment
from tests.harness.invariants import check_invariants
from tests.harness.servers import PostgresServer


def pytest_configure():
    # In the background or under nohup these are ignored, and children would inherit that.
    for number in (signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(number) is signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A deployment's second run, on PostgreSQL, is long. The store's own tests stay on both."""
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        if "deployment" in item.fixturenames and parameters.get("database_url") == "postgresql":
            item.add_marker(pytest.mark.long)


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels(tmp_path_factory, worker_id):
    if worker_id != "master":  # alone, a process compiles only what its tests need
        from tests.harness.kernels import compile_together

        compile_together(tmp_path_factory.getbasetemp().parent)


@pytest.fixture(autouse=True)
def own_state_folder(tmp_path_factory, monkeypatch):
    """Keeps tests from finding the user's own `sigmaq up`, or each other's."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))


@pytest.fixture(scope="session")
def postgres():
    server = PostgresServer()
    yield server
    server.close()


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/sigmaq.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture(params=["redis", pytest.param("gateway", marks=pytest.mark.long)])
def link(request):
    """A test that asks for this runs with workers on each kind of link."""
    return request.param


@pytest.fixture
def deployment(request, tmp_path):
    """Not yet started. It uses SQLite, or both databases if the test asks for `database_url`."""
    both = "database_url" in request.fixturenames
    link = request.getfixturevalue("link") if "link" in request.fixturenames else None
    database = request.getfixturevalue("database_url") if both else None
    deployed = Deployment(tmp_path, database, link=link)
    try:
        yield deployed
        if deployed.coordinator:
            check_invariants(deployed.sql)
            assert "rebuilding from SQL\nTraceback" not in deployed.logs()
    finally:
        deployed.print_log_ends()
        deployed.close()
