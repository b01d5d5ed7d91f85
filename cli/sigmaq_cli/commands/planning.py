"""`plan`, `bound` and `compare`: scheduling a file, with no server."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from sigmaq.errors import InputError
from sigmaq.scheduling.policy import ALGORITHMS, Algorithm
from sigmaq.text.wording import counted
from sigmaq_cli.loading import announce_compiling, load_workload
from sigmaq_cli.options import (
    AlgorithmOption,
    ClusterOptions,
    JsonFlag,
    SeedOption,
    WorkloadFile,
    setting,
)
from sigmaq_cli.output import figure, note, print_fields, print_json, print_table

if TYPE_CHECKING:
    from sigmaq.model import Workload
    from sigmaq.model.shapes import Shape
    from sigmaq.scheduling.schedule import Schedule

TimeLimit = Annotated[
    str | None,
    setting(
        "--time-limit",
        "The most time for planning, such as 0.5 or 1m. auto takes 2 s by default.",
        metavar="SECONDS",
    ),
]
TALLIED = 5  # clusters or shapes that are named on one line
PICTURE = "a .png, .svg or .pdf file"
OFFLINE_COLUMNS = {
    "objective": "objective",
    "weighted_lateness": "lateness",
    "makespan": "makespan",
}
ONLINE_COLUMNS = {
    "weighted_mean_flow": "mean flow",
    "median_flow": "median",
    "p99_flow": "p99",
    "max_flow": "max",
    "makespan": "makespan",
}


def plan(
    file: WorkloadFile,
    algorithm: AlgorithmOption = "auto",
    time_limit: TimeLimit = None,
    seed: SeedOption = 0,
    gantt: Annotated[Path | None, setting("--gantt", f"Draw the schedule in {PICTURE}.")] = None,
    cluster: ClusterOptions = None,
    as_json: JsonFlag = False,
) -> None:
    """Schedule a workload offline, and say how far from optimal the schedule can be.

    Example: sigmaq plan jobs.yaml --time-limit 5 --gantt plan.png
    """
    seconds = _seconds(time_limit)
    _check_picture(gantt)
    workload = load_workload(file, cluster)
    schedule, took = _timed_plan(workload, algorithm, seconds, seed)
    if gantt:
        from sigmaq import plots

        plots.save(plots.gantt(workload, schedule), gantt)
        note(f"wrote {gantt}")
    if as_json:
        print_json(schedule.to_dict())
    else:
        print_fields(_describe(workload, schedule, took))


def bound(
    file: WorkloadFile,
    gap: Annotated[
        float, setting("--gap", "Stop when the two bounds are this close: 0.001 is 0.1%.")
    ] = 0.001,
    time_limit: Annotated[
        str | None, setting("--time-limit", "Stop after this long.", metavar="SECONDS")
    ] = None,
    cluster: ClusterOptions = None,
    as_json: JsonFlag = False,
) -> None:
    """Solve the linear program LP1, whose value no schedule can beat.

    Example: sigmaq bound jobs.yaml --gap 0.0001
    """
    from sigmaq.kernels.compiling import announcing
    from sigmaq.scheduling import api
    from sigmaq.scheduling.bounds.bracket import EXACT

    seconds, workload = _seconds(time_limit), load_workload(file, cluster)
    with announcing(announce_compiling):
        result = api.bound(workload, gap, time_limit=seconds)
    if result.gap > max(gap, EXACT):
        note(f"stopped at a gap of {result.gap:.2g}, short of {gap:g}; both bounds still hold")
    if as_json:
        print_json(result.to_dict())
        return
    print_fields(
        [
            ("lower", f"{figure(result.lower)}  (no schedule does better)"),
            ("upper", f"{figure(result.upper)}  (a point that satisfies LP1)"),
            ("gap", "none: solved exactly" if result.gap <= EXACT else f"{result.gap:.3%}"),
        ]
    )


def compare(
    file: WorkloadFile,
    online: Annotated[
        bool, setting("--online", "Simulate arrivals: a job is unknown until its release.")
    ] = False,
    plot: Annotated[Path | None, setting("--plot", f"Draw the comparison in {PICTURE}.")] = None,
    time_limit: TimeLimit = None,
    seed: SeedOption = 0,
    cluster: ClusterOptions = None,
    as_json: JsonFlag = False,
) -> None:
    """Try every algorithm on one workload, and show them side by side.

    Example: sigmaq compare jobs.yaml --plot compare.png
    """
    seconds = _seconds(time_limit)
    _check_picture(plot)
    workload = load_workload(file, cluster)
    rows = _simulate_all(workload, seed) if online else _plan_all(workload, seconds, seed)
    measure = "weighted_mean_flow" if online else "objective"
    rows.sort(key=lambda row: row[measure])
    lower_bound = None if online else rows[0]["lower_bound"]
    if plot:
        from sigmaq import plots

        values = {row["algorithm"]: row[measure] for row in rows}
        label = "weighted mean flow time (s)" if online else "weighted completion time"
        plots.save(plots.comparison(values, label, lower_bound), plot)
        note(f"wrote {plot}")
    if as_json:
        print_json({"measure": measure, "lower_bound": lower_bound, "results": rows})
    else:
        _print_comparison(rows, measure, online)


def _seconds(text: str | None) -> float | None:
    from sigmaq.text.seconds import read_seconds

    try:
        return None if text is None else read_seconds(text)
    except ValueError as rule:
        raise InputError(f"--time-limit is {text!r}, but {rule}") from None


def _check_picture(path: Path | None) -> None:
    if path:
        from sigmaq import plots

        plots.check_destination(path)


def _timed_plan(
    workload: "Workload", algorithm: Algorithm, time_limit: float | None, seed: int
) -> tuple["Schedule", float]:
    from sigmaq.scheduling import api

    return api.timed_plan(workload, algorithm, time_limit, seed, announce_compiling)


def _describe(workload: "Workload", schedule: "Schedule", took: float) -> list[tuple[str, str]]:
    sizes = {
        "job": len(workload.jobs),
        "task": len(schedule.placements),
        "cluster": len(workload.clusters),
    }
    fields = [
        ("workload", ", ".join(counted(size, noun) for noun, size in sizes.items())),
        *_movable_and_wide(workload, schedule),
        ("algorithm", f"{schedule.algorithm}, in {took:.2f} s"),
        ("objective", figure(schedule.objective)),
    ]
    if schedule.weighted_lateness is not None:
        fields.append(("weighted lateness", figure(schedule.weighted_lateness)))
    gap, ratio = schedule.gap, schedule.guarantee
    above = "unknown" if gap is None else f"at most {gap:.2%} above the optimum"
    return [
        *fields,
        ("lower bound", figure(schedule.lower_bound)),
        ("gap", "none: the schedule is optimal" if gap == 0 else above),
        ("guarantee", f"{ratio:.4g} × the optimum, at worst" if ratio else "none"),
        ("makespan", f"{figure(schedule.makespan)} s"),
    ]


def _movable_and_wide(workload: "Workload", schedule: "Schedule") -> list[tuple[str, str]]:
    from sigmaq.model.shapes import PLAIN
    from sigmaq.model.task import shape_of

    movable: set[tuple[str, int]] = set()
    shapes: Counter[Shape] = Counter()
    for job in workload.jobs:
        for position, subjob in enumerate(job.subjobs):
            if subjob.cluster is None:
                movable.add((job.name, position))
            for task in subjob.tasks:
                if not isinstance(task, float) and shape_of(task) != PLAIN:
                    shapes[shape_of(task)] += task.count
    fields = []
    if movable:
        ran = Counter(p.cluster for p in schedule.placements if (p.job, p.subjob) in movable)
        fields.append(("movable", _tally(ran, "at")))
    if shapes:
        fields.append(("wide", _tally(shapes, "of")))
    return fields


def _tally(tasks: Counter[Any], joint: str) -> str:
    shown = tasks.most_common(TALLIED)
    parts = [f"{count:,} {joint} {kind}" for kind, count in shown]
    if others := tasks.total() - sum(count for _, count in shown):
        parts.append(f"{others:,} more")
    return f"{counted(tasks.total(), 'task')}: {'; '.join(parts)}"


def _plan_all(workload: "Workload", time_limit: float | None, seed: int) -> list[dict[str, Any]]:
    """Each algorithm's figures, with gaps taken against the best bound that any of them proved."""
    from dataclasses import replace

    plans = [_timed_plan(workload, algorithm, time_limit, seed) for algorithm in ALGORITHMS]
    lower_bound = max(schedule.lower_bound or 0.0 for schedule, _ in plans)
    return [
        replace(schedule, lower_bound=lower_bound).summary() | {"seconds": took}
        for schedule, took in plans
    ]


def _simulate_all(workload: "Workload", seed: int) -> list[dict[str, Any]]:
    from sigmaq.kernels.compiling import announcing
    from sigmaq.simulation.api import simulate

    rows = []
    with announcing(announce_compiling):
        for algorithm in ALGORITHMS:
            note(f"simulating {algorithm}")
            result = simulate(workload, algorithm, seed=seed)
            rows.append({"algorithm": algorithm} | result.summary())
    return rows


def _print_comparison(rows: list[dict[str, Any]], measure: str, online: bool) -> None:
    best = rows[0][measure]
    figures = ONLINE_COLUMNS if online else OFFLINE_COLUMNS
    columns = {
        header: [figure(row[key]) for row in rows]
        for key, header in figures.items()
        if rows[0][key] is not None
    }
    columns["× best"] = [f"{row[measure] / best:.3f}" if best else "-" for row in rows]
    if online:
        columns["busy"] = [f"{row['utilisation']:.0%}" for row in rows]
    else:
        columns["gap"] = ["-" if row["gap"] is None else f"{row['gap']:.2%}" for row in rows]
        columns["guarantee"] = [figure(row["guarantee"]) for row in rows]
        columns["seconds"] = [f"{row['seconds']:.2f}" for row in rows]
    names = [row["algorithm"] for row in rows]
    headers = ["algorithm", *(f">{header}" for header in columns)]
    print_table(headers, zip(names, *columns.values(), strict=True))
    if not online:
        note(f"gaps are to the lower bound, {figure(rows[0]['lower_bound'])}")
