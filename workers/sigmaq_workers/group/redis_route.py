"""Straight to Redis: the worker is a Celery worker, whose pool runs its machines."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from sigmaq.errors import SigmaqError
from sigmaq_workers.group.routes import OnWakeUp
from sigmaq_workers.protocol.coordinator_link import CoordinatorLink
from sigmaq_workers.protocol.link import Link
from sigmaq_workers.protocol.messages import LinkError
from sigmaq_workers.protocol.parcel_link import ParcelLink
from sigmaq_workers.protocol.wakeups import TURN, celery_app, worker_queue
from sigmaq_workers.protocol.worker_link import WorkerLink

log = logging.getLogger(__name__)

_DONE = signal.SIGUSR2


class RedisRoute:
    name = "Redis"

    def __init__(self, url: str, cluster: str, threads: int) -> None:
        self._url = url
        self._cluster = cluster
        self._threads = threads
        self._controller: Any = None
        self._check_login()

    def new_link(self, timeout: float) -> Link:
        return WorkerLink(self._url, self._cluster, timeout)

    def fetch(self, job: int, digest: str, check: Callable[[], None]) -> Iterator[bytes]:
        return ParcelLink(self._url).pieces(self._cluster, job, digest, check)

    def run(self, queue: str, on_wake_up: OnWakeUp, on_ready: Callable[[], None]) -> None:
        app = celery_app(self._url)
        app.conf.task_queues = [worker_queue(queue)]
        app.conf.task_default_queue = queue

        @app.task(name=TURN)  # type: ignore[untyped-decorator]
        def turn(machines: list[int], check_in: bool) -> None:
            on_wake_up(machines, check_in)

        def begin(_: object) -> None:
            signal.signal(_DONE, _shut_down)
            on_ready()

        self._controller = app.WorkController(
            hostname=f"sigmaq@{queue}",
            pool_cls="threads",
            consumer_cls="sigmaq_workers.group.consumer:PatientConsumer",
            concurrency=self._threads,
            ready_callback=begin,
            without_mingle=True,
            without_gossip=True,
            without_heartbeat=True,
        )
        self._controller.start()
        if self._controller.exitcode:
            raise SigmaqError("the worker stopped on an error; its log has the cause")

    def spawn(self, turn: Callable[[], None]) -> None:
        self._controller.pool.apply_async(turn, callback=lambda _: None)

    def finish(self) -> None:
        signal.pthread_kill(threading.main_thread().ident or 0, _DONE)

    def _check_login(self) -> None:
        link = CoordinatorLink(self._url)
        try:
            link.check_server()
        except LinkError as error:
            log.warning("%s; check --redis. The worker keeps trying", error)
        finally:
            link.connection.close()


def _shut_down(*_: object) -> None:
    raise SystemExit(0)  # Celery takes this as a warm shutdown
