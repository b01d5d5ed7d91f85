"""The coordinator's process."""

import gc
import signal
import socket
import sys

import uvicorn

from sigmaq_coordinator.api.app import create_app
from sigmaq_coordinator.service import Coordinator

_STOP_SECONDS = 5
_KEEP_ALIVE_SECONDS = 75  # longer than clients and proxies keep an idle connection


def serve(coordinator: Coordinator, listener: socket.socket) -> None:
    """Serve until SIGTERM or SIGINT."""
    app = create_app(coordinator)
    _tune_interpreter()
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_STOP_SECONDS,
    )
    server = uvicorn.Server(config)
    # uvicorn raises the signal again once it has stopped, which by default would skip `finally`.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, server.handle_exit)
    coordinator.start()
    try:
        server.run([listener])
    finally:
        coordinator.stop()


def _tune_interpreter() -> None:
    # A request gives up the GIL at every query; by default it waits 5 ms to get it back.
    sys.setswitchinterval(0.0005)
    # A backlog is millions of long-lived objects, which the collector would walk again and again.
    gc.freeze()
    gc.set_threshold(50_000, 20, 50)
