"""The real service against the simulator. Run as `python -m benchmarks.online_replay DIR`.

Takes two slices of each of DIR/workloads/*-online.json, and scales each to last a minute.
"""

import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.report import table, verdict
from sigmaq import simulate

JOBS, MACHINES, SECONDS = 150, 8, 60


def first_jobs(data: dict) -> dict:
    """As they are. A few long jobs fill the minute, so that most last only milliseconds."""
    return data | {"jobs": data["jobs"][:JOBS]}


def busy_middle(data: dict) -> dict:
    """Consecutive jobs from the middle, on fewer machines, arriving at 80% load.

    The largest twentieth are left out: one of them would fill the minute by itself.
    """

    def work(job):
        return sum(sum(subjob["tasks"]) for subjob in job["subjobs"])

    limit = sorted(map(work, data["jobs"]))[len(data["jobs"]) * 19 // 20]
    jobs = [job for job in data["jobs"][len(data["jobs"]) // 2 :] if work(job) < limit][:JOBS]
    first, last = jobs[0]["release"], jobs[-1]["release"]
    span = sum(map(work, jobs)) / (0.8 * MACHINES * len(data["clusters"]))
    return {
        "clusters": [cluster | {"machines": MACHINES} for cluster in data["clusters"]],
        "jobs": [j | {"release": (j["release"] - first) / (last - first) * span} for j in jobs],
    }


def compare(file: Path, cut: Callable[[dict], dict]) -> list[str]:
    data = cut(json.loads(file.read_text()))
    simulated = simulate(data)
    scale = SECONDS / simulated.makespan
    with TemporaryDirectory() as folder:
        path = Path(folder, "slice.json")
        path.write_text(json.dumps(data))
        command = [sys.executable, "-m", "sigmaq_cli", "run", str(path), "--replay", "--json"]
        command += ["--time-scale", str(scale)]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    live, expected = json.loads(output)["weighted_mean_flow"], simulated.weighted_mean_flow
    off = live / expected - 1
    figures = [f"{1000 * scale * flow:,.0f} ms" for flow in (live, expected)] + [f"{off:+.1%}"]
    return [
        file.stem,
        cut.__name__.replace("_", " "),
        *figures,
        "within 10%",
        verdict(abs(off) <= 0.1),
    ]


def main(folder: str) -> None:
    files = sorted(Path(folder, "workloads").glob("*-online.json"))
    table(
        "Weighted mean flow of `run --replay` and `simulate`",
        ["file", "slice", "live", "simulated", "off by", "target", ""],
        (compare(file, cut) for cut in (busy_middle, first_jobs) for file in files),
    )


if __name__ == "__main__":
    main(sys.argv[1]) if sys.argv[1:] else sys.exit(__doc__)
