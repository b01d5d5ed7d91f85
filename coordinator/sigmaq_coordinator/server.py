"""The coordinator's process."""

import asyncio
import gc
import logging
import os
import socket
import ssl
import sys
import threading
from functools import partial
from typing import Any

import uvicorn

from sigmaq.errors import SigmaqError
from sigmaq.signals import on_stop
from sigmaq_coordinator.api.app import create_app
from sigmaq_coordinator.gateway.endpoint import Gateway
from sigmaq_coordinator.gateway.frames import StrictWebSockets
from sigmaq_coordinator.service import Coordinator
from sigmaq_workers.protocol.wire import LARGEST_FRAME

log = logging.getLogger(__name__)

_STOP_SECONDS = 5
_ABORT_SECONDS = 30
_KEEP_ALIVE_SECONDS = 75  # longer than clients and proxies keep an idle connection


class _Server(uvicorn.Server):
    def __init__(
        self, config: uvicorn.Config, coordinator: Coordinator, local: socket.socket | None
    ) -> None:
        super().__init__(config)
        self._coordinator = coordinator
        self._local = local

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        # The local socket is served separately, as uvicorn would give it the same TLS as the
        # others.
        if self._local:
            kind: Any = self.config.http_protocol_class
            protocol = partial(
                kind,
                config=self.config,
                server_state=self.server_state,
                app_state=self.lifespan.state,
            )
            loop = asyncio.get_running_loop()
            self.servers.append(await loop.create_server(protocol, sock=self._local))

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._coordinator.deaf.set()
        # Waiting requests are ended first, or uvicorn would wait for them.
        self._coordinator.followers.close()
        await super().shutdown(sockets)


def serve(
    coordinator: Coordinator,
    listener: socket.socket,
    tls: ssl.SSLContext | None = None,
    local: socket.socket | None = None,
) -> None:
    """Serve until a signal says to stop, or any thread dies. `local` never has TLS."""
    app = create_app(coordinator)
    gateway = Gateway(coordinator.settings, coordinator.database)
    gateway.install(app)
    _tune_interpreter()
    config = uvicorn.Config(
        app,
        ssl_context_factory=(lambda *_: tls) if tls else None,
        ws=StrictWebSockets,
        ws_max_size=LARGEST_FRAME,
        ws_per_message_deflate=False,
        ws_ping_interval=None,  # Workers' heartbeats already detect dead connections.
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_STOP_SECONDS,
    )
    server = _Server(config, coordinator, local)
    # uvicorn raises the signal again once it has stopped, which by default would skip `finally`.
    on_stop(server.handle_exit)
    deaths = _stop_when_a_thread_dies(server)
    coordinator.start()
    gateway.start()
    try:
        server.run([listener])
    finally:
        gateway.stop()
        coordinator.stop()
    if deaths:
        raise SigmaqError(deaths[0])


def _stop_when_a_thread_dies(server: uvicorn.Server) -> list[str]:
    """Stop the server if any thread raises. Return a list that will describe each such death."""
    deaths: list[str] = []

    def stop(death: threading.ExceptHookArgs) -> None:
        name = death.thread.name if death.thread else "unknown"
        # The error's text goes only to the log, which hides secrets.
        deaths.append(f"the {name} thread died of {death.exc_type.__name__}; the log has more")
        log.critical("stopping, as the %s thread died", name, exc_info=death.exc_value)
        server.should_exit = True
        abort = threading.Timer(_ABORT_SECONDS, os._exit, [1])  # a hung thread can block the exit
        abort.daemon = True
        abort.start()

    threading.excepthook = stop
    return deaths


def _tune_interpreter() -> None:
    # A request gives up the GIL at every query; by default it waits 5 ms to get it back.
    sys.setswitchinterval(0.0005)
    # A backlog is millions of long-lived objects, which the collector would walk again and again.
    gc.freeze()
    gc.set_threshold(50_000, 20, 50)
