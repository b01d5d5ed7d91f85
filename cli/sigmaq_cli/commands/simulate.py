"""`simulate`: arrivals in virtual time, with no server."""

from typing import TYPE_CHECKING, Annotated

from sigmaq_cli.loading import announce_compiling, load_workload
from sigmaq_cli.options import (
    AlgorithmOption,
    ClusterOptions,
    JsonFlag,
    MaxWaitOption,
    ReserveOption,
    SeedOption,
    WorkloadFile,
    setting,
)
from sigmaq_cli.output import figure, note, print_fields, print_json

if TYPE_CHECKING:
    from sigmaq.simulation.api import Simulation

Noise = Annotated[
    float,
    setting(
        "--noise", "Scale each job's estimates by a log-normal factor.", metavar="SIGMA", min=0
    ),
]
Estimates = Annotated[
    bool,
    setting("--estimates/--no-estimates", "Tell the planner durations, or make it learn them."),
]


def simulate(
    file: WorkloadFile,
    algorithm: AlgorithmOption = "auto",
    noise: Noise = 0.0,
    estimates: Estimates = True,
    seed: SeedOption = 0,
    reserve: ReserveOption = True,
    max_wait: MaxWaitOption = None,
    cluster: ClusterOptions = None,
    as_json: JsonFlag = False,
) -> None:
    """Replay a workload in virtual time, with each job unknown until its release.

    Example: sigmaq simulate last-month.json --noise 0.7 --max-wait 12h
    """
    from sigmaq.kernels.compiling import announcing
    from sigmaq.simulation import api as simulation

    workload = load_workload(file, cluster)
    with announcing(announce_compiling):
        result = simulation.simulate(
            workload,
            algorithm,
            noise=noise,
            estimates=estimates,
            seed=seed,
            reserve=reserve,
            max_wait=max_wait,
        )
    if result.slotted:
        note(
            f"{result.slotted:,} of {len(workload.jobs):,} jobs were slotted into standing orders, "
            "because a new plan for each would take too long"
        )
    if as_json:
        print_json(result.to_dict())
    else:
        _print_summary(result)


def _print_summary(result: "Simulation") -> None:
    seconds = {
        "weighted mean flow": result.weighted_mean_flow,
        "median flow": result.median_flow,
        "99th percentile": result.p99_flow,
        "longest flow": result.max_flow,
        "makespan": result.makespan,
    }
    fields = [
        ("algorithm", result.algorithm),
        ("work", f"{len(result.completion):,} jobs, {len(result.placements):,} tasks"),
        *((label, f"{figure(value)} s") for label, value in seconds.items()),
        ("utilisation", f"{result.utilisation:.1%}"),
        ("objective", figure(result.objective)),
    ]
    if result.weighted_lateness is not None:
        fields.append(("weighted lateness", figure(result.weighted_lateness)))
    print_fields(fields)
