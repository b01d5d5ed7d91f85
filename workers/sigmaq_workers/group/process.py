"""The worker's process: its route, threads, signals and limits."""

import os
import signal
import threading
from functools import partial

from sigmaq.errors import InputError, SigmaqError
from sigmaq.open_files import allow_open_files
from sigmaq.signals import on_stop
from sigmaq_workers.group.routes import GatewayAddress, Route
from sigmaq_workers.group.threads import or_exit, start_vital_thread
from sigmaq_workers.group.worker import Worker, WorkerSettings

# Extra threads let a wake-up be handled while every machine is busy.
_SPARE_THREADS = 2
_FILES_A_MACHINE = 12  # a parcel's connection, and the pipes of a warm and of a starting child
# The limit is raised to this multiple of the need, where the hard limit allows.
_ROOM_FOR_WARM_CHILDREN = 6
_OWN_FILES = 32
_EXIT_SECONDS = 2.0


def run_worker(settings: WorkerSettings) -> None:
    """Serve until a signal says to stop, then finish or hand back running tasks."""
    # A launcher may pass on an ignored SIGCHLD, and the kernel would then discard exit codes.
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    _allow_open_files(len(settings.speeds))
    route = _open_route(settings)
    # The worker copies the environment for its tasks, which must happen before the route runs and
    # removes Celery's variables.
    worker = Worker(settings, route, lambda turn: route.spawn(partial(or_exit, "machine", turn)))
    refusals: list[SigmaqError] = []

    def serve() -> None:
        try:
            worker.serve()
        except SigmaqError as refusal:
            refusals.append(refusal)
            worker.abandon()
        route.finish()
        # Nothing is left to save, so a broker that does not answer must not hold up the exit.
        threading.Event().wait(_EXIT_SECONDS)
        os._exit(1 if refusals else 0)

    def begin() -> None:
        on_stop(lambda *_: worker.request_stop())
        start_vital_thread("heartbeat", serve)
        start_vital_thread("report-sender", worker.report_sender.serve)
        start_vital_thread("claimer", worker.claimer.serve)

    route.run(worker.queue, worker.turn, begin)
    if refusals:
        raise refusals[0]


def _open_route(settings: WorkerSettings) -> Route:
    """Open the route for the address, and import only its libraries, as both sets load slowly."""
    threads = len(settings.speeds) + _SPARE_THREADS
    if isinstance(settings.address, GatewayAddress):
        from sigmaq_workers.group.gateway_route import GatewayRoute

        return GatewayRoute(settings.address, settings.cluster, threads)
    from sigmaq_workers.group.redis_route import RedisRoute

    return RedisRoute(settings.address, settings.cluster, threads)


def _allow_open_files(machines: int) -> None:
    needed = _FILES_A_MACHINE * machines + _OWN_FILES
    limit = allow_open_files(needed)
    if limit >= needed:
        allow_open_files(_ROOM_FOR_WARM_CHILDREN * needed)
        return
    raise InputError(
        f"{machines} machines need {needed} open files, and the limit is {limit}: raise it "
        "(ulimit -n, or LimitNOFILE under systemd), or give this worker at most "
        f"{max(0, limit - _OWN_FILES) // _FILES_A_MACHINE} machines"
    )
