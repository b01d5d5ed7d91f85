import subprocess
import sys
from collections import Counter

import pytest

import sigmaq
from tests.harness.deployment import TOKEN
from tests.harness.processes import clean_env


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
def run_script(client, tmp_path):
    """Runs a script whose `sigmaq.Client()` finds the shared stack, and gives what it printed."""
    token = client._api._http.headers["Authorization"].removeprefix("Bearer ")

    def run_script(code, *args):
        (tmp_path / "script.py").write_text(code)
        argv = [sys.executable, "-W", "ignore::DeprecationWarning", "script.py", *args]
        env = clean_env(SIGMAQ_URL=client.url, SIGMAQ_TOKEN=token)
        options = {"env": env, "cwd": tmp_path, "capture_output": True, "text": True}
        done = subprocess.run(argv, timeout=180, **options)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return run_script


@pytest.fixture
def connect(deployment):
    clients = []

    def connect(token=TOKEN, url=None):
        clients.append(sigmaq.Client(url or deployment.coordinator.url, token))
        return clients[-1]

    yield connect
    for client in clients:
        client.close()
