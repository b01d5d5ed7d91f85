"""`run` and `up`: the whole service on this machine."""

import math
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import quote

import typer

from sigmaq.client.stacks import DEFAULT_PORT, Local, advertised, write_privately
from sigmaq.errors import InputError
from sigmaq.text.wording import counted
from sigmaq_cli import exits
from sigmaq_cli.commands.services import NO_TLS
from sigmaq_cli.joining import is_local
from sigmaq_cli.loading import load_workload
from sigmaq_cli.options import (
    AlgorithmOption,
    ClusterOptions,
    HostOption,
    JsonFlag,
    Planning,
    PortOption,
    TlsCertOption,
    TlsKeyOption,
    WorkloadFile,
    setting,
    with_planning,
)
from sigmaq_cli.output import figure, note, print_fields, print_json

if TYPE_CHECKING:
    from sigmaq.model import Cluster, Workload
    from sigmaq_cli.stack.embedded import Stack
    from sigmaq_cli.stack.measuring import Measured

_LISTED_FAILURES = 10


# `run` declares --algorithm itself, so that the option comes first in its help.
@with_planning(without={"algorithm", "lease", "fair_share"})
def run(
    file: WorkloadFile,
    algorithm: AlgorithmOption = "auto",
    time_scale: Annotated[
        float, setting("--time-scale", "Real seconds in a workload second.")
    ] = 1.0,
    replay: Annotated[bool, setting("--replay", "Submit each job at its release.")] = False,
    state: Annotated[Path | None, setting("--state", "Keep the database in this folder.")] = None,
    cluster: ClusterOptions = None,
    *,
    planning: Planning,
    as_json: JsonFlag = False,
) -> None:
    """Start everything, run a workload on real workers, report, and stop.

    Example: sigmaq run examples/three-sites.yaml --time-scale 0.02
    """
    from secrets import token_urlsafe
    from tempfile import TemporaryDirectory

    from sigmaq.model.room import require_room
    from sigmaq_cli.progress import progress
    from sigmaq_cli.stack.embedded import claimed, embedded_stack
    from sigmaq_cli.stack.measuring import measure

    if not 0 < time_scale < math.inf:
        raise InputError(f"--time-scale is {time_scale}, but must be a positive number")
    workload = load_workload(file, cluster)
    require_room(workload)
    max_wait = None if planning.max_wait is None else planning.max_wait * time_scale
    planning = planning._replace(algorithm=algorithm, max_wait=max_wait)
    with ExitStack() as resources:
        folder = state or Path(resources.enter_context(TemporaryDirectory(prefix="sigmaq-")))
        resources.enter_context(claimed(folder))
        note(f"starting a coordinator and workers for {counted(len(workload.clusters), 'cluster')}")
        launched = embedded_stack(
            folder, token_urlsafe(32), workload.clusters, planning, modelled=True
        )
        stack = resources.enter_context(launched)
        with progress() as show:
            measured = measure(stack, workload, algorithm, time_scale, replay, show)
    _report(measured, workload, as_json)
    if measured.failures:
        if state is None:
            note("to read the tasks' output, run with --state DIR, then `sigmaq up --state DIR`")
        raise typer.Exit(exits.JOB_FAILED)


@with_planning()
def up(
    cluster: ClusterOptions = None,
    state: Annotated[Path, setting("--state", "Holds sigmaq.db and token.")] = Path(".sigmaq"),
    port: PortOption = DEFAULT_PORT,
    *,
    host: HostOption = "127.0.0.1",
    tls_cert: TlsCertOption = None,
    tls_key: TlsKeyOption = None,
    planning: Planning,
    as_json: JsonFlag = False,
) -> None:
    """Start a coordinator and a worker for each host, and keep them running until Ctrl-C.

    Example: sigmaq up --cluster eu=8 --cluster us=2,1,1
    """
    from sigmaq.formats import parse_cluster
    from sigmaq.host_resources import usable_cpus
    from sigmaq_cli.serving.admin_token import admin_token
    from sigmaq_cli.stack.embedded import Entrance, claimed, embedded_stack

    clusters = [parse_cluster(text) for text in cluster or [f"local={usable_cpus()}"]]
    if len({each.name for each in clusters}) < len(clusters):
        raise InputError("--cluster names a cluster twice: give each once")
    entrance = Entrance(host, port, tls_cert, tls_key)
    with suppress(KeyboardInterrupt), claimed(state):
        token = admin_token(state / "token")
        write_privately(state / "token", token + "\n")
        with (
            embedded_stack(state, token, clusters, planning, entrance) as stack,
            advertised(Local(stack.url, token)),
        ):
            _introduce(stack, token, clusters, as_json)
            while True:
                stack.sleep(1.0)


def _introduce(stack: "Stack", token: str, clusters: list["Cluster"], as_json: bool) -> None:
    sizes = {each.name: len(each.machine_speeds) for each in clusters}
    # The dashboard's link holds the token, so without TLS the link uses the loopback address.
    url = stack.url if stack.exposed else stack.public_url
    places = {"dashboard": f"{url}/#token={quote(token, safe='')}", "url": stack.public_url}
    places |= {"database": str(stack.database), "log": str(stack.log)}
    if as_json:
        print_json(places | {"clusters": sizes})
    else:
        machines = ", ".join(f"{name}={size}" for name, size in sizes.items())
        print_fields([*places.items(), ("clusters", machines)])
    if stack.exposed:
        note(f"\nwarning: {NO_TLS}")
    if not is_local(stack.public_url):
        note("\nTo add a machine: sigmaq token create lab --role worker --cluster lab")
    example = f"sigmaq submit --on {clusters[0].name}=2 --wait -- hostname"
    note(f"\nReady; Ctrl-C stops it. In another terminal, try: {example}")


def _report(measured: "Measured", workload: "Workload", as_json: bool) -> None:
    from sigmaq.simulation.flow import flow_statistics

    schedule, failures = measured.schedule, measured.failures
    flow = flow_statistics(workload.jobs, schedule.completion)
    for job, error in list(failures.items())[:_LISTED_FAILURES]:
        note(f"job {job} failed: {error}")
    if as_json:
        extra = {"predicted": measured.predicted, "failed": failures, **flow._asdict()}
        print_json(extra | schedule.to_dict())
        return
    figures = {
        "measured objective": schedule.objective,
        "predicted": measured.predicted,
        "lower bound": schedule.lower_bound,
        "weighted lateness": schedule.weighted_lateness,
        "weighted mean flow": flow.weighted_mean_flow,
        "makespan": schedule.makespan,
    }
    failed = f", {len(failures):,} failed" if failures else ""
    jobs = f"{len(schedule.completion):,} succeeded{failed}"
    known = [(label, figure(value)) for label, value in figures.items() if value is not None]
    print_fields([("algorithm", schedule.algorithm), ("jobs", jobs), *known])
