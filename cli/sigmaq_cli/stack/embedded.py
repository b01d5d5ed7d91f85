"""One user's own sigmaq, with nothing to install or configure."""

import fcntl
import math
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from sigmaq.client.api import Api
from sigmaq.errors import InputError, UnreachableError
from sigmaq.model import Cluster
from sigmaq.signals import on_stop
from sigmaq_cli.listening import listen, url_of
from sigmaq_cli.options import Planning
from sigmaq_cli.output import note
from sigmaq_cli.stack import hosts, valkey
from sigmaq_cli.stack.supervisor import SIGMAQ, Service, Supervisor
from sigmaq_workers.executors.host import IMPORT_PATH

_START_SECONDS = 600.0  # compiling on a slow machine included
_POLL_SECONDS = 0.05
_QUIET_SECONDS = 2.0


@dataclass(frozen=True)
class Stack:
    api: Api
    url: str
    database: Path
    log: Path
    _supervisor: Supervisor

    def sleep(self, seconds: float) -> None:
        """Wait, then restart whatever has died."""
        time.sleep(seconds)
        self._supervisor.check(restart=True)


@contextmanager
def claimed(state: Path) -> Iterator[None]:
    """Make the state folder, and keep any other stack out of it."""
    try:
        state.mkdir(parents=True, exist_ok=True, mode=0o700)
        folder = os.open(state, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"cannot use {state} for --state: {error.strerror}") from None
    try:
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another sigmaq is using {state}: stop it, or pick another folder with --state"
            ) from None
        yield
    finally:
        os.close(folder)


@contextmanager
def embedded_stack(
    state: Path,
    token: str,
    clusters: Sequence[Cluster],
    planning: Planning,
    port: int = 0,
    import_path: Sequence[str] = (),
    modelled: bool = False,
) -> Iterator[Stack]:
    """Start everything, and wait until all machines are up. `import_path` is for calls.

    Hosts that are `modelled` have only the limits that they state, and not this machine's.
    """
    with ExitStack() as resources:
        resources.enter_context(_stopped_like_ctrl_c())
        listener = resources.enter_context(listen("127.0.0.1", port))
        socket = resources.enter_context(valkey.private_socket())
        database, log, url = state / "sigmaq.db", state / "sigmaq.log", url_of(listener)
        resumed, redis = database.exists(), {"SIGMAQ_REDIS": f"unix://{socket}"}
        supervisor = resources.enter_context(closing(Supervisor(log)))
        api = resources.enter_context(closing(Api(url, token, timeout=2.0, retry_for=0.0)))

        def launch(*services: Service) -> None:
            resources.callback(supervisor.stop, [service.name for service in services])
            for service in services:
                supervisor.start(service)

        launch(valkey.service(socket))
        _wait(supervisor, socket.exists, "Valkey")
        env = {
            f"SIGMAQ_{k.upper()}": str(v) for k, v in planning._asdict().items() if v is not None
        }
        env |= redis | {"SIGMAQ_TOKEN": token, "SIGMAQ_DATABASE": str(database.absolute())}
        argv = [*SIGMAQ, "coordinator", "--fd", str(listener.fileno())]
        launch(Service("the coordinator", argv, env, [listener.fileno()]))
        if resumed:  # a crash leaves workers on record, which hold the first machine numbers
            _wait(supervisor, _Readiness(api, 0), "the coordinator")
        env = redis | {IMPORT_PATH: os.pathsep.join(import_path)}
        for wave in hosts.waves(clusters, env, modelled):
            launch(*wave.workers)
            _wait(supervisor, _Readiness(api, wave.machines), "the coordinator and the workers")
        client = resources.enter_context(closing(Api(url, token)))
        yield Stack(client, url, database, log, supervisor)


@contextmanager
def _stopped_like_ctrl_c() -> Iterator[None]:
    before = on_stop(signal.default_int_handler)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _Readiness:
    def __init__(self, api: Api, machines: int) -> None:
        self._api = api
        self._machines = machines
        self._first_seen: dict[str, float] = {}

    def __call__(self) -> bool:
        try:
            trouble = self._api.get("/v1/overview")["trouble"]
            clusters = [] if trouble else self._api.get("/v1/clusters")["clusters"]
        except UnreachableError:
            return False
        if trouble:
            self._tell(trouble)
        online = sum(cluster["machines_online"] for cluster in clusters)
        return not trouble and online == self._machines

    def _tell(self, trouble: str) -> None:
        """Once for each trouble that will last or has lasted."""
        seen = self._first_seen.setdefault(trouble, time.monotonic())
        quiet = 0.0 if "compiling" in trouble else _QUIET_SECONDS
        if time.monotonic() >= seen + quiet and "warming up" not in trouble:
            note(trouble)
            self._first_seen[trouble] = math.inf


def _wait(supervisor: Supervisor, ready: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while not ready():
        supervisor.check(restart=False)
        if time.monotonic() > deadline:
            raise supervisor.failure(f"{what} did not start within {_START_SECONDS:.0f} s")
        time.sleep(_POLL_SECONDS)
