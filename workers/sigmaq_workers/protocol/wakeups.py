"""The Celery application, whose one task gives a worker's idle machines their turn.

A message names no work, so losing or repeating one is harmless.
"""

import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import redis
from kombu import Exchange, Queue
from kombu.exceptions import KombuError

from sigmaq_workers.protocol.address import url_options
from sigmaq_workers.protocol.connection import CELERY_PREFIX

if TYPE_CHECKING:
    from celery import Celery

log = logging.getLogger(__name__)

TURN = "sigmaq.turn"
_SOCKET_TIMEOUT = 5.0
_NOBODY = "nobody"
_SEND_ERRORS = (KombuError, redis.RedisError, OSError)
_CELERY_VARIABLES = ("CELERY_", "C_", "FORKED_BY_MULTIPROCESSING")


def load_celery() -> "type[Celery]":
    """Import Celery, after removing its variables from this process's environment.

    The variables are meant for another program's Celery, and would override our configuration. Copy
    the environment for tasks before calling this.
    """
    for name in [name for name in os.environ if name.startswith(_CELERY_VARIABLES)]:
        del os.environ[name]
    from celery import Celery

    return Celery  # type: ignore[no-any-return]


def celery_app(url: str) -> "Celery":
    options = url_options(url)
    app = load_celery()("sigmaq", backend="disabled", set_as_current=False, fixups=[])
    app.set_default()  # or Celery makes its own, which imports any celeryconfig.py in reach
    app.conf.update(
        broker_url=_broker_url(options),
        broker_use_ssl=_tls_options(options),
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        broker_transport_options={
            "global_keyprefix": CELERY_PREFIX,
            "ack_emulation": False,  # leases do this job; redelivery would only repeat wake-ups
            "priority_steps": [0],
            "socket_timeout": _SOCKET_TIMEOUT,
            "socket_connect_timeout": _SOCKET_TIMEOUT,
            "socket_keepalive": True,
            "health_check_interval": 5,
        },
        accept_content=["json"],
        task_serializer="json",
        task_ignore_result=True,
        task_publish_retry=False,
        worker_prefetch_multiplier=0,
        worker_enable_remote_control=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
    )
    return app


def worker_queue(name: str) -> Queue:
    """A queue on the nameless exchange, which leaves no binding behind in Redis."""
    return Queue(name, Exchange(""), routing_key=name, no_declare=True)


class Waker:
    """Sends wake-ups to workers as Celery messages. Only one thread may use an instance."""

    def __init__(self, url: str) -> None:
        self._app = celery_app(url)
        self._producer: Any = None

    def warm_up(self) -> None:
        """Connect and load Celery's sending code now, and not on the way to a first start."""
        self.wake(_NOBODY, [], check_in=False)
        if self._producer is not None:
            with suppress(*_SEND_ERRORS):
                self._producer.channel.queue_purge(_NOBODY)

    def _connect(self) -> None:
        if self._producer is None:
            connection = self._app.connection_for_write()
            connection.ensure_connection(max_retries=0)
            self._producer = self._app.amqp.Producer(connection, auto_declare=False)

    def wake(self, queue: str, machines: Sequence[int], check_in: bool) -> None:
        """Give `machines` a turn; with `check_in`, also ask for a heartbeat now."""
        try:
            self._connect()
            route = {"exchange": "", "routing_key": queue, "queue": worker_queue(queue)}
            self._app.send_task(TURN, (machines, check_in), producer=self._producer, **route)
        except _SEND_ERRORS as error:
            log.warning("could not wake a worker; its next heartbeat will do it: %s", error)
            self.close()

    def close(self) -> None:
        if self._producer is not None:
            self._producer.connection.collect()
            self._producer = None


def _broker_url(options: dict[str, Any]) -> str:
    user, password = (quote(options.get(part) or "", safe="") for part in ("username", "password"))
    login = f"{user}:{password}@" if user or password else ""
    database = options.get("db", 0)
    if "path" in options:
        return f"redis+socket://{login}{options['path']}?virtual_host={database}"
    host = options.get("host", "localhost")
    host = f"[{host}]" if ":" in host else host
    return f"redis://{login}{host}:{options.get('port', 6379)}/{database}"


def _tls_options(options: dict[str, Any]) -> dict[str, Any] | None:
    if options.get("connection_class") is not redis.SSLConnection:
        return None
    return {name: value for name, value in options.items() if name.startswith("ssl_")}
