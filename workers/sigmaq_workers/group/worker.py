"""The Celery worker process."""

import logging
import os
import resource
import signal
import threading
from collections.abc import Callable

from sigmaq.errors import SigmaqError
from sigmaq_workers.group.member import Member, WorkerSettings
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
        worker.pool.apply_async(turn, callback=lambda _: None)

    member = Member(settings, spawn)
    app = celery_app(settings.redis)
    app.conf.task_queues = [worker_queue(member.queue)]
    app.conf.task_default_queue = member.queue

    @app.task(name=TURN)  # type: ignore[untyped-decorator]
    def turn(machines: list[int], check_in: bool) -> None:
        member.turn(set(machines), check_in)

    # Machines are threads, as they only wait: on Redis, on a child process or on a timer.
    worker = app.WorkController(
        hostname=f"sigmaq@{member.queue}",
        pool_cls="threads",
        concurrency=len(settings.speeds) + _SPARE_THREADS,
        ready_callback=lambda _: _begin(member),
        without_mingle=True,
        without_gossip=True,
        without_heartbeat=True,
    )
    worker.start()
    if worker.exitcode:
        raise SigmaqError("the worker stopped on an error; its log has the cause")


def _begin(member: Member) -> None:
    def finish(*_: object) -> None:
        raise SystemExit(0)  # Celery takes this as a warm shutdown

    signal.signal(_DONE, finish)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: member.request_stop())
    threading.Thread(target=_serve, args=(member,), name="heartbeat", daemon=True).start()


def _serve(member: Member) -> None:
    try:
        member.serve()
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
