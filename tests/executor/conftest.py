from collections import Counter

import pytest

import sigmaq
from tests.harness.deployment import TOKEN


@pytest.fixture(scope="package")
def client():
    with sigmaq.local(eu=2, us=1) as client:
        yield client


@pytest.fixture
def pool(client):
    pool = client.executor(on="eu")
    yield pool
    pool.shutdown(cancel_futures=True)


@pytest.fixture
def requests(client):
    """Counts the client's requests by path."""
    seen = Counter()
    hooks = client._api._http.event_hooks["request"]
    hooks.append(lambda request: seen.update([request.url.path]))
    yield seen
    hooks.pop()


@pytest.fixture
def gate(tmp_path, pool):
    """A file that `once_open` waits for."""
    path = tmp_path / "gate"
    yield path
    path.touch()


@pytest.fixture
def connect(deployment):
    clients = []

    def connect(token=TOKEN, url=None):
        clients.append(sigmaq.Client(url or deployment.coordinator.url, token))
        return clients[-1]

    yield connect
    for client in clients:
        client.close()
