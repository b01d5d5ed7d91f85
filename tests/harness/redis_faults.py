"""Ways to make a real Redis answer with errors, and to replace it with its replica."""

import socket
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.harness.servers import RedisServer
from tests.harness.waiting import wait_for

OPTIONS = ("--enable-debug-command", "local", "--repl-diskless-sync-delay", 0)


@contextmanager
def answering(server, error):
    """Inside, a server started with OPTIONS answers with `error`, which is one of ERRORS."""
    options = {"protocol": 2, "retry": Retry(NoBackoff(), 0), "socket_timeout": 60}
    # This connection stays open, since some faults let no new one in.
    with (
        redis.Redis("127.0.0.1", server.port, single_connection_client=True, **options) as admin,
        ERRORS[error](admin),
    ):
        yield


def fail_over(deployment, proxy, lag=lambda: None):
    """Promote a replica behind the proxy, and return the old primary, which keeps its clients.

    What the old primary takes while `lag` runs never reaches the new one.
    """
    old, folder = deployment.redis, Path(tempfile.mkdtemp(prefix="redis-", dir=deployment.folder))
    new = deployment.own(RedisServer(folder, *OPTIONS).start())
    new.call("REPLICAOF", "127.0.0.1", old.port)
    wait_for(lambda: new.call("INFO")["master_link_status"] == "up", 60, "the replica")
    new.call("REPLICAOF", "NO", "ONE")
    lag()
    proxy.target, deployment.redis = new.port, new
    old.call("REPLICAOF", "127.0.0.1", new.port)
    return old


@contextmanager
def _setting(admin, name, value):
    before = admin.config_get(name)[name]
    admin.config_set(name, value)
    try:
        yield
    finally:
        admin.config_set(name, before)


@contextmanager
def _failed_snapshot(admin):
    snapshot = Path(admin.config_get("dir")["dir"]) / "dump.rdb"
    snapshot.unlink(missing_ok=True)
    snapshot.mkdir()  # so that none can be put in its place
    with _setting(admin, "save", "3600 1"):
        admin.bgsave()
        wait_for(lambda: admin.info()["rdb_last_bgsave_status"] == "err")
        yield
    wait_for(lambda: not admin.info()["rdb_bgsave_in_progress"])
    snapshot.rmdir()


@contextmanager
def _demoted(admin):
    with socket.socket() as absent_primary:
        absent_primary.bind(("127.0.0.1", 0))
        admin.replicaof(*absent_primary.getsockname())
        yield
        admin.replicaof("NO", "ONE")


@contextmanager
def _demoted_and_stale(admin):
    with _setting(admin, "replica-serve-stale-data", "no"), _demoted(admin):
        yield


@contextmanager
def _forbidden(admin):
    admin.execute_command("ACL SETUSER", "default", "-@all", "+acl")
    yield
    admin.execute_command("ACL SETUSER", "default", "+@all")


@contextmanager
def _locked_out(admin, name, value):
    with _setting(admin, name, value):
        admin.client_kill_filter(_type="normal", skipme=True)
        yield


@contextmanager
def _occupied(admin, command, sign):
    """Another client sends a command that lasts until the caller ends it."""

    def occupied():
        try:
            admin.exists("anything")
        except redis.RedisError as error:
            return sign in str(error)

    with socket.create_connection(("127.0.0.1", admin.connection.port), 60) as client:
        client.sendall(command + b"\r\n")
        wait_for(occupied)
        yield
        client.recv(1024)


@contextmanager
def _busy(admin):
    with (
        _setting(admin, "busy-reply-threshold", 50),
        _occupied(admin, b'EVAL "while true do end" 0', "BUSY"),
    ):
        yield
        admin.script_kill()


@contextmanager
def _loading(admin):
    fillers = [f"filler:{number}" for number in range(10_000)]
    admin.mset(dict.fromkeys(fillers, "x" * 200))
    admin.config_set("rdbcompression", "no")
    admin.config_set("loading-process-events-interval-bytes", 1024)
    admin.config_set("key-load-delay", 10_000)  # microseconds
    with _occupied(admin, b"DEBUG RELOAD", "loading"):
        yield
        admin.config_set("key-load-delay", 0)
    admin.delete(*fillers)
    with suppress(FileNotFoundError):
        (Path(admin.config_get("dir")["dir"]) / "dump.rdb").unlink()


ERRORS = {
    "MISCONF": _failed_snapshot,
    "READONLY": _demoted,
    "MASTERDOWN": _demoted_and_stale,
    "NOREPLICAS": lambda admin: _setting(admin, "min-replicas-to-write", 1),
    "OOM": lambda admin: _setting(admin, "maxmemory", 1),
    "NOPERM": _forbidden,
    "NOAUTH": lambda admin: _locked_out(admin, "requirepass", "a new password"),
    "MAXCLIENTS": lambda admin: _locked_out(admin, "maxclients", 1),
    "BUSY": _busy,
    "LOADING": _loading,
}
