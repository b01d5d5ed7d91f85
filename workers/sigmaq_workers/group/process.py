"""The worker's process: Celery, signals and limits."""

import logging
import os
import resource
import signal
import threading
from collections.abc import Callable
from contextlib import suppress

from sigmaq.errors import InputError, SigmaqError
from sigmaq.signals import on_stop
from sigmaq_workers.group.worker import Worker, WorkerSettings
from sigmaq_workers.protocol.coordinator_link import CoordinatorLink
from sigmaq_workers.protocol.messages import LinkError
from sigmaq_workers.protocol.wakeups import TURN, celery_app, worker_queue

log = logging.getLogger(__name__)

_SPARE_THREADS = 2  # so that a check-in is heard while every machine is busy
_FILES_A_MACHINE = (
    12  # a parcel's connection, a warm child's pipes, and those of a child that is starting
)
_ROOM_FOR_WARM_CHILDREN = 6  # times as many, where the hard limit allows
_OWN_FILES = 32
_EXIT_SECONDS = 2.0
_DONE = signal.SIGUSR2


def run_worker(settings: WorkerSettings) -> None:
    """Serve until a signal says to stop, then finish or hand back running tasks."""
    _allow_open_files(len(settings.speeds))
    _check_login(settings.redis)

    def spawn(turn: Callable[[], None]) -> None:
        controller.pool.apply_async(_or_exit, ("machine", turn), callback=lambda _: None)

    worker = Worker(settings, spawn)  # first, so that tasks keep their own Celery's variables
    app = celery_app(settings.redis)
    app.conf.task_queues = [worker_queue(worker.queue)]
    app.conf.task_default_queue = worker.queue

    @app.task(name=TURN)  # type: ignore[untyped-decorator]
    def turn(machines: list[int], check_in: bool) -> None:
        worker.turn(set(machines), check_in)

    # Machines are threads, as they only wait: on a child process or on a timer.
    controller = app.WorkController(
        hostname=f"sigmaq@{worker.queue}",
        pool_cls="threads",
        consumer_cls="sigmaq_workers.group.consumer:PatientConsumer",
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
    on_stop(lambda *_: worker.request_stop())
    duties = {
        "heartbeat": lambda: _serve(worker),
        "courier": worker.courier.serve,
        "claimer": worker.claimer.serve,
    }
    for name, duty in duties.items():
        threading.Thread(target=_or_exit, args=(name, duty), name=name, daemon=True).start()


def _or_exit(name: str, duty: Callable[[], None]) -> None:
    try:
        duty()
    except BaseException:
        log.exception("the %s failed", name)
        os._exit(1)  # the guardian kills the tasks, and the lease returns them


def _serve(worker: Worker) -> None:
    worker.serve()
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


def _allow_open_files(machines: int) -> None:
    needed = _FILES_A_MACHINE * machines + _OWN_FILES
    limit, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limit == resource.RLIM_INFINITY:
        return
    for wanted in (needed, _ROOM_FOR_WARM_CHILDREN * needed):
        allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        with suppress(ValueError, OSError):  # macOS has a cap that it does not report
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(limit, allowed), hard))
            limit = max(limit, allowed)
    if limit >= needed:
        return
    raise InputError(
        f"{machines} machines need {needed} open files, and the limit is {limit}: raise it "
        "(ulimit -n, or LimitNOFILE under systemd), or give this worker at most "
        f"{max(0, limit - _OWN_FILES) // _FILES_A_MACHINE} machines"
    )
