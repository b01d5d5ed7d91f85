"""The real service's flow time under arrivals, against the simulator's.

Takes two slices of each file of arrivals, and scales each to last a minute.
"""

import json
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.data import ONLINE
from benchmarks.report import milliseconds, table
from benchmarks.service.rig import sigmaq_run
from sigmaq import Cluster, simulate

JOBS, MACHINES, SECONDS = 150, 8, 60


def work(job: dict) -> float:
    tasks = (task for subjob in job["subjobs"] for task in subjob["tasks"])
    return sum(t["duration"] * t.get("cpus", 1) if isinstance(t, dict) else t for t in tasks)


def first_jobs(data: dict) -> dict:
    """As they are. A few long jobs fill the minute, so that most last only milliseconds."""
    return data | {"jobs": data["jobs"][:JOBS]}


def busy_middle(data: dict) -> dict:
    """Consecutive jobs from the middle, on fewer machines, arriving at 80% load.

    The largest twentieth are left out: one of them would fill the minute by itself.
    """

    limit = sorted(map(work, data["jobs"]))[len(data["jobs"]) * 19 // 20]
    jobs = [job for job in data["jobs"][len(data["jobs"]) // 2 :] if work(job) < limit][:JOBS]
    first, last = jobs[0]["release"], jobs[-1]["release"]
    # Wide tasks need their hosts as they are.
    clusters = [c if "hosts" in c else c | {"machines": MACHINES} for c in data["clusters"]]
    span = sum(map(work, jobs)) / (0.8 * sum(Cluster(**c).machine_count for c in clusters))
    return {
        "clusters": clusters,
        "jobs": [j | {"release": (j["release"] - first) / (last - first) * span} for j in jobs],
    }


def compare(file: Path, cut: Callable[[dict], dict]) -> list[str]:
    data = cut(json.loads(file.read_text()))
    simulated = simulate(data)
    scale = SECONDS / simulated.makespan
    with TemporaryDirectory() as folder:
        path = Path(folder, "slice.json")
        path.write_text(json.dumps(data))
        live = sigmaq_run(path, "--replay", "--time-scale", scale)["weighted_mean_flow"]
    expected = simulated.weighted_mean_flow
    flows = [milliseconds(scale * flow, digits=0) for flow in (live, expected)]
    return [file.stem, cut.__name__.replace("_", " "), *flows, f"{live / expected - 1:+.1%}"]


def run(options) -> None:
    files = [options.data.workload(name) for name in (*ONLINE, "yahoo-replicas", "kth-wide")]
    table(
        "Weighted mean flow of `run --replay` and `simulate`",
        ["file", "slice", "live", "simulated", "off by"],
        (compare(file, cut) for cut in (busy_middle, first_jobs) for file in files),
    )
