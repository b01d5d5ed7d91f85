"""The worker's process: Celery, signals and limits."""

import logging
import os
import resource
import signal
import threading
from collections.abc import Callable

from sigmaq.errors import SigmaqError
from sigmaq_workers.group.worker import Worker, WorkerSettings
from sigmaq_workers.protocol.coordinator_link import CoordinatorLink
from sigmaq_workers.protocol.messages import LinkError
from sigmaq_workers.protocol.wakeups import TURN, celery_app, worker_queue

log = logging.getLogger(__name__)

_SPARE_THREADS = 2  # so that a check-in is heard while every machine is busy
_FILES_A_MACHINE, _SPARE_FILES = 12, 256
_EXIT_SECONDS = 2.0
_DONE = signal.SIGUSR2


def run_worker(settings: WorkerSettings) -> None:
    """Serve until SIGTERM or SIGINT, then finish or hand back running tasks."""
    _check_login(settings.redis)
    _allow_open_files(_FILES_A_MACHINE * len(settings.speeds) + _SPARE_FILES)

    def spawn(turn: Callable[[], None]) -> None:
        controller.pool.apply_async(turn, callback=lambda _: None)

    worker = Worker(settings, spawn)
    app = celery_app(settings.redis)
    app.conf.task_queues = [worker_queue(worker.queue)]
    app.conf.task_default_queue = worker.queue

    @app.task(name=TURN)  # type: ignore[untyped-decorator]
    def turn(machines: list[int], check_in: bool) -> None:
        worker.turn(set(machines), check_in)

    # Machines are threads, as they only wait: on Redis, on a child process or on a timer.
    controller = app.WorkController(
        hostname=f"sigmaq@{worker.queue}",
        pool_cls="threads",
        concurrency=len(settings.speeds) + _SPARE_THREADS,
        ready_callback=lambda _: _begin(worker),
        without_mingle=True,
        without_gossip=True,
        without_heartbeat=True,
    )
    controller.start()
    if controller.exitcode:
        raise SigmaqError("the worker stopped on an error; its log has the cause")


def _begin(worker: Worker) -> None:
    def finish(*_: object) -> None:
        raise SystemExit(0)  # Celery takes this as a warm shutdown

    signal.signal(_DONE, finish)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: worker.request_stop())
    threading.Thread(target=_serve, args=(worker,), name="heartbeat", daemon=True).start()


def _serve(worker: Worker) -> None:
    try:
        worker.serve()
    except BaseException:
        log.exception("the heartbeat failed")
        os._exit(1)  # the guardian kills the tasks, and the lease returns them
    signal.pthread_kill(threading.main_thread().ident or 0, _DONE)
    # Nothing is left to save, so a broker that does not answer must not hold up the exit.
    threading.Event().wait(_EXIT_SECONDS)
    os._exit(0)


def _check_login(url: str) -> None:
    link = CoordinatorLink(url)
    try:
        link.check_server()
    except LinkError as error:
        log.warning("%s; check --redis. The worker keeps trying", error)
    finally:
        link.connection.close()


def _allow_open_files(needed: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < needed:
        raised = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
