"""One user's own sigmaq, with nothing to install or configure."""

import fcntl
import math
import operator
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from sigmaq.client.api import Api
from sigmaq.errors import InputError, UnreachableError
from sigmaq.model import Cluster
from sigmaq.signals import on_stop
from sigmaq_cli.options import Planning
from sigmaq_cli.output import note
from sigmaq_cli.serving.listening import LOOPBACK, is_private, listen, url_of
from sigmaq_cli.serving.tls import load_tls
from sigmaq_cli.stack import hosts, valkey
from sigmaq_cli.stack.supervisor import SIGMAQ, Service, Supervisor
from sigmaq_workers.executors.host import IMPORT_PATH

_START_SECONDS = 600.0  # compiling on a slow machine included
_POLL_SECONDS = 0.05
_QUIET_SECONDS = 2.0


@dataclass(frozen=True)
class Entrance:
    """Where and how the coordinator listens."""

    host: str = LOOPBACK
    port: int = 0
    tls_cert: Path | None = None
    tls_key: Path | None = None

    def flags(self) -> list[str]:
        files = {"--tls-cert": self.tls_cert, "--tls-key": self.tls_key}
        return [f"{flag}={path}" for flag, path in files.items() if path]


_PRIVATE = Entrance()


@dataclass(frozen=True)
class Stack:
    api: Api
    url: str  # for this machine: on loopback, with no TLS
    public_url: str
    exposed: bool  # whether other machines can connect with no TLS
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
    entrance: Entrance = _PRIVATE,
    import_path: Sequence[str] = (),
    modelled: bool = False,
) -> Iterator[Stack]:
    """Start everything, and wait until all machines are up. `import_path` is for calls.

    Hosts that are `modelled` have only the limits that they state, and not this machine's.
    """
    with ExitStack() as resources:
        resources.enter_context(_stopped_like_ctrl_c())
        tls = load_tls(entrance.tls_cert, entrance.tls_key)
        listener = local = resources.enter_context(listen(entrance.host, entrance.port))
        # This user's own clients then need no certificate, and their token stays on loopback.
        if tls or listener.getsockname()[0] not in (LOOPBACK, "0.0.0.0"):
            local = resources.enter_context(listen(LOOPBACK, 0))
        url = f"http://{LOOPBACK}:{local.getsockname()[1]}"
        socket = resources.enter_context(valkey.private_socket())
        database, log = state / "sigmaq.db", state / "sigmaq.log"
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
        argv = [*SIGMAQ, "coordinator", "--fd", str(listener.fileno()), *entrance.flags()]
        argv += [] if local is listener else ["--local-fd", str(local.fileno())]
        launch(Service("the coordinator", argv, env, [listener.fileno(), local.fileno()]))
        own = hosts.names(clusters)
        if resumed:  # a crash leaves workers on record, which hold the first machine numbers
            vacant = _Readiness(api, own, _none_within(2 * planning.lease))
            _wait(supervisor, vacant, "the coordinator")
        env = redis | {IMPORT_PATH: os.pathsep.join(import_path)}
        for wave in hosts.waves(clusters, env, modelled):
            launch(*wave.workers)
            all_up = _Readiness(api, own, partial(operator.le, wave.machines))
            _wait(supervisor, all_up, "the coordinator and the workers")
        client = resources.enter_context(closing(Api(url, token)))
        exposed = not (tls or is_private(listener))
        yield Stack(client, url, url_of(listener, tls), exposed, database, log, supervisor)


@contextmanager
def _stopped_like_ctrl_c() -> Iterator[None]:
    before = on_stop(signal.default_int_handler)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _none_within(seconds: float) -> Callable[[int], bool]:
    """A worker that outlasts its lease is another machine's, named like one of the stack's."""
    deadline = cache(lambda: time.monotonic() + seconds)
    return lambda online: not online or time.monotonic() > deadline()


class _Readiness:
    def __init__(self, api: Api, own: set[tuple[str, str]], enough: Callable[[int], bool]) -> None:
        """`enough` judges how many machines the `own` workers have online. Others may join too."""
        self._api = api
        self._own = own
        self._enough = enough
        self._first_seen: dict[str, float] = {}

    def __call__(self) -> bool:
        try:
            trouble = self._api.get("/v1/overview")["trouble"]
            clusters = [] if trouble else self._api.get("/v1/clusters")["clusters"]
        except UnreachableError:
            return False
        if trouble:
            self._tell(trouble)
        online = sum(
            len(worker["machines"])
            for cluster in clusters
            for worker in cluster["workers"]
            if (cluster["name"], worker["name"]) in self._own
        )
        return not trouble and self._enough(online)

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
