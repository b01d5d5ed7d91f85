"""Flow times under arrivals, in the simulator. Run as `python -m benchmarks.online DIR`.

DIR holds workloads/*-online.json and workloads/reference.json. Name tables after it to run only
those: baselines, auto, shapes, noise, hidden.
"""

import json
import sys
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks.report import table, verdict
from sigmaq.formats import parse_workload
from sigmaq.planning.deciding import warm_up
from sigmaq.scheduling.policy import Policy
from sigmaq.simulation.api import simulate

BASELINES = ("fifo", "wspt", "swag", "cc-tspt")
LOAD, MACHINES = 0.8, 32  # as the files come
SHAPES = [(0.5, 32), (0.95, 32), (0.8, 4), (0.8, 128)]
NOISE = 0.7


class Outcome(NamedTuple):
    flow: float
    makespan: float
    seconds: float


@cache
def run(file, algorithm, load=LOAD, machines=MACHINES, **options) -> Outcome:
    """Simulate with clusters of another size, and arrivals stretched to give the load."""
    data = json.loads(file.read_text())
    for cluster in data["clusters"]:
        cluster["machines"] = machines
    for job in data["jobs"]:
        job["release"] = job.get("release", 0) * (LOAD / load * MACHINES / machines)
    workload, began = parse_workload(data), time.perf_counter()
    result = simulate(workload, algorithm, **options)
    return Outcome(result.weighted_mean_flow, result.makespan, time.perf_counter() - began)


def against(ratio: float, target: float) -> list[str]:
    return [f"{ratio:.3f}", f"≤ {target:.3g}", verdict(ratio <= target)]


def baselines(files: list[Path]) -> Iterator[list[object]]:
    reference = json.loads((files[0].parent / "reference.json").read_text())
    for file in files:
        for name in BASELINES:
            flow, expected = run(file, name).flow, reference[file.stem][name]
            off = flow / expected - 1
            figures = [f"{flow:,.1f}", f"{expected:,.1f}", f"{off:+.2%}"]
            yield [file.stem, name, *figures, "within 5%", verdict(abs(off) <= 0.05)]


def auto(files: list[Path]) -> Iterator[list[object]]:
    for file in files:
        ours, swag, wspt = (run(file, name) for name in ("auto", "swag", "wspt"))
        yield [file.stem, "flow ÷ SWAG's", *against(ours.flow / swag.flow, 1)]
        yield [file.stem, "flow ÷ wspt's", *against(ours.flow / wspt.flow, 1)]
        yield [file.stem, "makespan ÷ SWAG's", *against(ours.makespan / swag.makespan, 1.05)]
        yield [file.stem, "seconds to simulate", *against(ours.seconds, 20)]
    mean = geometric_mean(run(file, "auto").flow / run(file, "swag").flow for file in files)
    yield ["geometric mean", "flow ÷ SWAG's", *against(mean, 0.65)]


def shapes(files: list[Path]) -> Iterator[list[object]]:
    for file in files:
        for shape in SHAPES:
            flow, best = min((run(file, name, *shape).flow, name) for name in BASELINES)
            yield [file.stem, *shape, best, *against(run(file, "auto", *shape).flow / flow, 1.03)]


def noise(files: list[Path]) -> Iterator[list[object]]:
    for file in files:
        ours, swag = (run(file, name, noise=NOISE).flow for name in ("auto", "swag"))
        yield [file.stem, f"{ours:,.1f}", f"{swag:,.1f}", *against(ours / swag, 1)]


def hidden(files: list[Path]) -> Iterator[list[object]]:
    for file in files:
        ours, fifo = run(file, "auto", estimates=False).flow, run(file, "fifo").flow
        ratio, *judged = against(ours / fifo, 1 / 3)
        judged = ["none", ""] if file.stem.startswith("facebook") else judged
        yield [file.stem, f"{ours:,.1f}", f"{fifo:,.1f}", ratio, *judged]


TABLES = {
    baselines: ("Baselines' weighted mean flow", ["algorithm", "flow", "reference", "off by"]),
    auto: ("`auto` under arrivals", ["measure", "figure"]),
    shapes: ("`auto` at other loads and sizes", ["load", "machines", "best baseline", "ratio"]),
    noise: (f"Estimates with noise {NOISE}", ["auto", "SWAG", "ratio"]),
    hidden: ("No estimates", ["auto", "fifo", "ratio"]),
}


def main(folder: str, *chosen: str) -> None:
    files = sorted(Path(folder, "workloads").glob("*-online.json"))
    warm_up(Policy("auto"))
    for rows, (title, headers) in TABLES.items():
        if rows.__name__ in chosen or not chosen:
            table(title, ["workload", *headers, "target", ""], rows(files))


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
