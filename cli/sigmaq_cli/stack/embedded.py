"""One user's own sigmaq, with nothing to install or configure."""

import fcntl
import operator
import os
import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from sigmaq.client.api import Api
from sigmaq.errors import InputError
from sigmaq.model import Cluster
from sigmaq.signals import on_stop
from sigmaq_cli.options import Planning
from sigmaq_cli.serving.listening import LOOPBACK, is_private, listen, url_of
from sigmaq_cli.serving.tls import load_tls
from sigmaq_cli.stack import hosts, valkey
from sigmaq_cli.stack.readiness import Readiness, none_within, wait_until
from sigmaq_cli.stack.supervisor import SIGMAQ, Service, Supervisor
from sigmaq_workers.executors.host import IMPORT_PATH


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
    """A running embedded stack: its client, addresses and files."""

    api: Api
    url: str  # This URL is on loopback, with no TLS.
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
        resources.enter_context(_stop_signals_as_interrupts())
        tls = load_tls(entrance.tls_cert, entrance.tls_key)
        listener = local = resources.enter_context(listen(entrance.host, entrance.port))
        # A second listener on loopback lets this user's clients connect without a certificate, and
        # keeps their token off the network.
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
        wait_until(supervisor, socket.exists, "Valkey")
        env = {
            f"SIGMAQ_{k.upper()}": str(v) for k, v in planning._asdict().items() if v is not None
        }
        env |= redis | {"SIGMAQ_TOKEN": token, "SIGMAQ_DATABASE": str(database.absolute())}
        argv = [*SIGMAQ, "coordinator", "--fd", str(listener.fileno()), *entrance.flags()]
        argv += [] if local is listener else ["--local-fd", str(local.fileno())]
        launch(Service("the coordinator", argv, env, [listener.fileno(), local.fileno()]))
        own = hosts.names(clusters)
        # After a crash the old workers stay on record, and hold the first machine numbers until
        # their leases end.
        if resumed:
            vacant = Readiness(api, own, none_within(2 * planning.lease))
            wait_until(supervisor, vacant, "the coordinator")
        env = redis | {IMPORT_PATH: os.pathsep.join(import_path)}
        for wave in hosts.waves(clusters, env, modelled):
            launch(*wave.workers)
            all_up = Readiness(api, own, partial(operator.le, wave.machines))
            wait_until(supervisor, all_up, "the coordinator and the workers")
        client = resources.enter_context(closing(Api(url, token)))
        exposed = not (tls or is_private(listener))
        yield Stack(client, url, url_of(listener, tls), exposed, database, log, supervisor)


@contextmanager
def _stop_signals_as_interrupts() -> Iterator[None]:
    before = on_stop(signal.default_int_handler)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
