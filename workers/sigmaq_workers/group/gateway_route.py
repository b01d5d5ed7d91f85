"""The route through a gateway, which receives the worker's Celery messages on its behalf."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from sigmaq_workers.group.routes import GatewayAddress, OnWakeUp
from sigmaq_workers.group.threads import start_vital_thread
from sigmaq_workers.protocol.link import Link
from sigmaq_workers.tunnel.link import TunnelLink, pieces
from sigmaq_workers.tunnel.tunnel import Tunnel

_SIGNAL_SECONDS = 0.2  # a signal that reaches another thread does not wake the main one


class GatewayRoute:
    name = "the coordinator"

    def __init__(self, address: GatewayAddress, cluster: str, threads: int) -> None:
        self._tunnel = Tunnel(address.urls, address.token, cluster)
        self._pool = ThreadPoolExecutor(threads, "machine")
        self._finished = threading.Event()

    def new_link(self, timeout: float) -> Link:
        return TunnelLink(self._tunnel, timeout)

    def fetch(self, job: int, digest: str, check: Callable[[], None]) -> Iterator[bytes]:
        return pieces(self._tunnel, job, digest, check)

    def run(self, queue: str, on_wake_up: OnWakeUp, on_ready: Callable[[], None]) -> None:
        start_vital_thread("tunnel", lambda: self._tunnel.keep_open(on_wake_up))
        on_ready()
        while not self._finished.wait(_SIGNAL_SECONDS):
            pass

    def spawn(self, turn: Callable[[], None]) -> None:
        self._pool.submit(turn)

    def finish(self) -> None:
        self._finished.set()
