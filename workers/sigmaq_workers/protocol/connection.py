"""One connection to Redis, and the scripts that run over it."""

import hashlib
import re
from contextlib import suppress
from functools import cache
from importlib.resources import files
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from sigmaq_workers.protocol.address import url_options
from sigmaq_workers.protocol.messages import LinkError

REPORTS = "sigmaq:reports"
POOL = "sigmaq:pool"
HEARTBEATS = "sigmaq:members"
CELERY_PREFIX = "sigmaq:celery:"

Command = tuple[Any, ...]


def cluster_key(cluster: str) -> str:
    return f"sigmaq:cluster:{cluster}"


@cache
def _script(name: str) -> tuple[bytes, str]:
    """Return a script's source and SHA-1, with the prelude, its `uses:` files and the epilogue."""
    body = _source(name)
    heading = re.match(rb"-- uses: (.*)", body)
    used = heading[1].decode().split(", ") if heading else []
    front = b"".join(map(_source, ["prelude", *used]))
    source = b"%blocal function main()\n%bend\n%b" % (front, body, _source("epilogue"))
    return source, hashlib.sha1(source, usedforsecurity=False).hexdigest()


def _source(name: str) -> bytes:
    return (files(__package__) / "lua" / f"{name}.lua").read_bytes()


class Connection:
    """A connection for one thread. It never retries: only the caller knows if that is safe."""

    def __init__(self, url: str, timeout: float) -> None:
        options: dict[str, Any] = {"socket_timeout": timeout, "socket_connect_timeout": timeout}
        pool = redis.ConnectionPool(
            **options | url_options(url), protocol=2, retry=Retry(NoBackoff(), 0)
        )
        self._socket: Any = pool.make_connection()
        self._server: str | None = None

    def set_timeout(self, seconds: float) -> None:
        if seconds != self._socket.socket_timeout:
            self._socket.socket_timeout = self._socket.socket_connect_timeout = seconds
            self.close()

    def server(self) -> str:
        """Return Redis's run id, which changes at a restart, or "" if INFO is not allowed."""
        if self._server is None:
            self._server = self.info("server").get("run_id", "")
        return self._server

    def info(self, section: str) -> dict[str, str]:
        try:
            text = self.call("INFO", section).decode(errors="replace")
        except LinkError as error:
            denied = isinstance(error.__cause__, redis.exceptions.NoPermissionError)
            if denied or "unknown command" in str(error):  # some hosts rename it
                return {}
            raise
        return dict(re.findall(r"^(\w+):(.*?)\r$", text, re.MULTILINE))

    def call(self, *command: Any) -> Any:
        return self.call_many([command])[0]

    def call_many(self, commands: list[Command]) -> list[Any]:
        try:
            self._socket.send_packed_command(self._socket.pack_commands(commands), False)
            return [self._socket.read_response() for _ in commands]
        except (redis.RedisError, OSError) as error:
            # The connection is dropped, because replies may still be on their way, and after a
            # failover the address leads to another server.
            if len(commands) > 1 or not isinstance(error, redis.exceptions.NoScriptError):
                self.close()
            raise LinkError(f"Redis: {error}") from error

    def run(self, script: str, cluster: str, *args: Any) -> Any:
        source, digest = _script(script)
        tail = (4, cluster_key(cluster), REPORTS, HEARTBEATS, POOL, *args)
        try:
            return self.call("EVALSHA", digest, *tail)
        except LinkError as error:
            if not isinstance(error.__cause__, redis.exceptions.NoScriptError):
                raise
        return self.call("EVAL", source, *tail)

    def close(self) -> None:
        self._server = None
        with suppress(OSError):
            self._socket.disconnect()
