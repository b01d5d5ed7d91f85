"""The real service against the simulator. Run as `python -m benchmarks.online_replay DIR`.

Takes a slice of each of DIR/workloads/*-online.json, and scales time so that it lasts a minute.
"""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.report import table, verdict
from sigmaq import simulate
from sigmaq.formats import parse_workload

JOBS, MACHINES, SECONDS = 150, 8, 60
ALGORITHMS = ("auto", "cc-tspt")


def slice_of(file: Path) -> dict:
    """Consecutive jobs from the middle, on fewer machines, arriving at 80% load.

    The largest twentieth are left out: one of them would fill the minute by itself.
    """
    data = json.loads(file.read_text())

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


def compare(file: Path, algorithm: str) -> list[str]:
    data = slice_of(file)
    simulated = simulate(parse_workload(data), algorithm)
    with TemporaryDirectory() as folder:
        path = Path(folder, "slice.json")
        path.write_text(json.dumps(data))
        command = [sys.executable, "-m", "sigmaq_cli", "run", str(path), "--replay", "--json"]
        command += ["--algorithm", algorithm, "--time-scale", str(SECONDS / simulated.makespan)]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    live, expected = json.loads(output)["weighted_mean_flow"], simulated.weighted_mean_flow
    off = live / expected - 1
    figures = [f"{live:,.2f}", f"{expected:,.2f}", f"{off:+.1%}"]
    return [file.stem, algorithm, *figures, "within 10%", verdict(abs(off) <= 0.1)]


def main(folder: str) -> None:
    files = sorted(Path(folder, "workloads").glob("*-online.json"))
    table(
        "Weighted mean flow of `run --replay` and `simulate`",
        ["slice of", "algorithm", "live", "simulated", "off by", "target", ""],
        (compare(file, algorithm) for file in files for algorithm in ALGORITHMS),
    )


if __name__ == "__main__":
    main(sys.argv[1]) if sys.argv[1:] else sys.exit(__doc__)
