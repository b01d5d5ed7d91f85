import hashlib

import pytest

from sigmaq_workers.protocol import connection
from sigmaq_workers.protocol.coordinator_link import CoordinatorLink
from tests.harness.servers import RedisServer


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    started = RedisServer(tmp_path_factory.mktemp("redis")).start()
    yield started
    started.kill()


@pytest.fixture
def redis(server):
    server.call("FLUSHALL")
    return server


@pytest.fixture
def set_clock(redis, monkeypatch):
    """The scripts as they are, but reading whole seconds from a key."""
    original = connection._script

    def script(name):
        source = original(name)[0]
        assert source.count(b"redis.call('TIME')") == 1
        source = source.replace(b"redis.call('TIME')", b"{redis.call('GET', 'clock'), 0}")
        return source, hashlib.sha1(source).hexdigest()

    monkeypatch.setattr(connection, "_script", script)
    link = CoordinatorLink(redis.url).connection
    link.call("SET", "clock", 0)
    return lambda now: link.call("SET", "clock", now)
