"""`coordinator` and `worker`: the long-running parts of a deployment."""

import logging
import os
import re
import socket
from pathlib import Path
from typing import Annotated, Literal

import typer

from sigmaq.client.stacks import DEFAULT_PORT
from sigmaq.errors import InputError
from sigmaq_cli.allocation.flags import (
    GpusOption,
    IdleOption,
    LifetimeOption,
    MemoryOption,
    log_allocation,
)
from sigmaq_cli.options import (
    HostOption,
    Planning,
    PortOption,
    TlsCertOption,
    TlsKeyOption,
    seconds,
    setting,
    with_planning,
)
from sigmaq_cli.serving import logs

log = logging.getLogger("sigmaq")

_SHORTEST_SAFE_TOKEN = 16
NO_TLS = (
    "other machines can connect with no TLS, so that their tokens travel in the clear: "
    "give --tls-cert and --tls-key, unless a proxy with TLS stands in front"
)

RedisOption = Annotated[
    str,
    setting("--redis", "redis://, rediss:// or unix:// URL.", metavar="URL", show_default=False),
]
LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"],
    setting("--log-level", "The least that is logged."),
]
LogJson = Annotated[bool, setting("--log-json", "Log JSON lines.")]


@with_planning()
def coordinator(
    redis: RedisOption,
    database: Annotated[
        str, setting("--database", "A SQLite file or a postgresql:// URL.", metavar="URL")
    ] = "sigmaq.db",
    host: HostOption = "127.0.0.1",
    port: PortOption = DEFAULT_PORT,
    *,
    tls_cert: TlsCertOption = None,
    tls_key: TlsKeyOption = None,
    planning: Planning,
    token_file: Annotated[
        Path,
        setting("--token-file", "Holds the administrator's token, unless SIGMAQ_TOKEN is set."),
    ] = Path(".sigmaq/token"),
    log_level: LogLevel = "info",
    log_json: LogJson = False,
    # `run` and `up` pass open sockets: the main listener, and perhaps a local one with no TLS.
    fd: Annotated[int | None, typer.Option(hidden=True)] = None,
    local_fd: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Serve the API and the dashboard, plan, and record.

    Example: sigmaq coordinator --database sigmaq.db --redis redis://localhost:6379/0
    """
    from sigmaq_cli.serving.admin_token import admin_token
    from sigmaq_cli.serving.listening import is_private, listen, url_of
    from sigmaq_cli.serving.tls import load_tls

    tls = load_tls(tls_cert, tls_key)
    listener = listen(host, port) if fd is None else socket.socket(fileno=fd)
    token = admin_token(token_file)
    logs.configure(log_level, log_json, {token, *logs.passwords_in(redis, database)})
    if len(token) < _SHORTEST_SAFE_TOKEN:
        log.warning("the administrator's token is short enough to guess, and it can run code")
    if not (tls or is_private(listener)):
        log.warning(NO_TLS)

    from sigmaq.scheduling.policy import Policy
    from sigmaq_coordinator.server import serve
    from sigmaq_coordinator.service import Coordinator
    from sigmaq_coordinator.settings import Settings

    url = url_of(listener, tls)
    policy = Policy(
        planning.algorithm, planning.reserve, planning.max_wait, fair_share=planning.fair_share
    )
    settings = Settings(
        database, redis, token, policy, planning.lease, planning.time_limit, url=url
    )
    service = Coordinator(settings)
    source = "SIGMAQ_TOKEN" if os.environ.get("SIGMAQ_TOKEN", "").strip() else f"in {token_file}"
    log.info("listening on %s; the administrator's token is %s", url, source)
    local = None if local_fd is None else socket.socket(fileno=local_fd)
    serve(service, listener, tls.context if tls else None, local)


def worker(
    cluster: Annotated[str, setting("--cluster", "The cluster to join.", show_default=False)],
    url: Annotated[
        list[str] | None,
        typer.Option(
            "--url",
            help="The coordinator, or SIGMAQ_URL; it needs a worker token. Repeatable.",
            metavar="URL",
        ),
    ] = None,
    token_file: Annotated[
        Path | None, setting("--token-file", "Holds that token, unless SIGMAQ_TOKEN is set.")
    ] = None,
    redis: Annotated[
        str | None, setting("--redis", "Or its Redis, on a trusted network.", metavar="URL")
    ] = None,
    machines: Annotated[int | None, setting("--machines", "Tasks to run at once.", min=1)] = None,
    speeds: Annotated[str | None, setting("--speeds", "Or each machine's speed: 2,1,1.")] = None,
    memory: MemoryOption = None,
    gpus: GpusOption = None,
    lifetime: LifetimeOption = None,
    idle_timeout: IdleOption = None,
    allow_commands: Annotated[bool, setting("--allow-commands", "Run shell commands.")] = False,
    allow_module: Annotated[
        list[str] | None,
        setting(
            "--allow-module", "Run this package's functions; * for any. Repeatable.", metavar="PKG"
        ),
    ] = None,
    name: Annotated[str | None, setting("--name", "A label; the host's name by default.")] = None,
    grace: Annotated[
        float, seconds("--grace", "How long running tasks get to finish after SIGTERM.")
    ] = 30.0,
    heartbeat_file: Annotated[
        Path | None, setting("--heartbeat-file", "Touch this at each heartbeat, for health checks.")
    ] = None,
    log_level: LogLevel = "info",
    log_json: LogJson = False,
) -> None:
    """Join a cluster's worker group, and run its tasks.

    Examples:
    sigmaq worker --url https://queue.example.org --cluster eu --machines 8 --allow-commands
    sigmaq worker --redis redis://localhost --cluster eu --machines 8 --allow-commands
    """
    from sigmaq.formats import parse_cluster
    from sigmaq.host_resources import usable_cpus
    from sigmaq.model import Cluster
    from sigmaq_cli.allocation.gpus import worker_gpus
    from sigmaq_cli.allocation.lifetime import worker_lifetime
    from sigmaq_cli.allocation.memory import worker_memory
    from sigmaq_cli.joining import choose_link
    from sigmaq_workers.group.process import run_worker
    from sigmaq_workers.group.worker import WorkerSettings
    from sigmaq_workers.protocol.needs import Permissions

    address = choose_link(redis, url, token_file)
    secrets = logs.passwords_in(redis or "")
    if not isinstance(address, str):
        secrets.add(address.token)
        machines = machines if machines or speeds is not None else usable_cpus()
    if (machines is None) == (speeds is None):
        raise InputError("give either --machines N or --speeds 2,1,1")
    if speeds is None:
        shape = Cluster(name=cluster, machines=machines)
    else:
        shape = Cluster(
            name=cluster, speeds=parse_cluster(f"{cluster}={speeds.rstrip(',')},").speeds
        )
    label = name or socket.gethostname()
    if not label.isprintable():
        raise InputError(f"--name is {label!r}, but must be printable")
    modules = tuple(each for given in allow_module or () for each in given.split(","))
    for module in modules:
        if not re.fullmatch(r"\*|\w+(\.\w+)*", module):
            raise InputError(f"--allow-module is {module!r}, but must be a module's name, or *")
    logs.configure(log_level, log_json, secrets)
    permissions = Permissions(allow_commands, modules)
    settings = WorkerSettings(
        address,
        shape.name,
        shape.machine_speeds,
        label,
        permissions,
        grace,
        secrets,
        heartbeat_file,
        memory=worker_memory(memory),
        gpus=worker_gpus(gpus),
        lifetime=worker_lifetime(lifetime),
        idle_timeout=idle_timeout,
    )
    log_allocation(settings, gpus)
    run_worker(settings)
