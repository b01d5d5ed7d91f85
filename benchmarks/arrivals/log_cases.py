"""Workloads cut from real logs, at several loads and cluster sizes.

The split between tuned and held-out cases was fixed before any tuning. Keep it: tune on the first
`tuned_jobs` of a log only.
"""

import json
from collections.abc import Iterator
from functools import cache
from itertools import cycle
from typing import NamedTuple

from benchmarks.data import Data
from sigmaq.formats.logs import Options, convert

WINDOW = 800  # jobs
LOADS = (0.3, 0.9, 0.5, 1.1, 0.7)


class Log(NamedTuple):
    file: str
    source: str
    tuned_jobs: int
    sizes: tuple[int, ...]  # machines a cluster
    max_rows: int | None = None


LOGS = {
    "nasa": Log("data/traces/NASA-iPSC.swf.gz", "swf", 8_000, (128, 32, 512, 8)),
    "lcg": Log("data/traces/LCG.swf.gz", "swf", 6_400, (4, 16, 64), max_rows=60_000),
    "kth": Log("workloads/kth-wide.json", "wide", 2_400, (64, 16, 256, 4)),
    "yahoo": Log("data/traces/YH1_sub.tr", "eagle", 1_600, (16, 4, 128, 64)),
    "google": Log("data/traces/GOOG_subtrace.tr", "eagle", 6_400, (16, 128, 4, 64)),
    "facebook": Log("data/traces/FB2010-1Hr-150-0.txt", "coflow", 526, (4, 8, 64, 16)),
    "hpc2n": Log("data/traces/hpc2n.swf", "swf", 0, (240, 64, 512, 16)),
    "phillips": Log("data/traces/xdmod-phillips.log", "sacct", 0, (64, 4, 256, 16)),
}


class Case(NamedTuple):
    log: str
    first: int  # job
    jobs: int
    machines: int | None = None  # None for the log's own sizes and arrival times
    load: float | None = None

    def __str__(self) -> str:
        shape = f"{self.machines} machines, load {self.load}" if self.machines else "as logged"
        return f"{self.log} {self.first}+{self.jobs}, {shape}"


def cases(data: Data, held_out: bool, each: int) -> Iterator[Case]:
    """So many windows of each log, and twice as many of one that is held out whole.

    One in four is as logged. The rest take the log's sizes and LOADS in turn.
    """
    for name, log in LOGS.items():
        total = len(_read(data, name)["jobs"])
        low, high = (log.tuned_jobs, total) if held_out else (0, log.tuned_jobs)
        if low == high:
            continue
        jobs = min(WINDOW, high - low)
        count = each if log.tuned_jobs else 2 * each
        shapes = zip(cycle(log.sizes), cycle(LOADS))
        chosen = []
        for number in range(count):
            first = low + (high - low - jobs) * number // max(count - 1, 1)
            chosen.append(Case(name, first, jobs, *(next(shapes) if number % 4 else ())))
        yield from dict.fromkeys(chosen)


def workload(data: Data, case: Case) -> dict:
    whole = _read(data, case.log)
    jobs = whole["jobs"][case.first : case.first + case.jobs]
    subjobs = [subjob for job in jobs for subjob in job["subjobs"]]
    used = {subjob["cluster"] for subjob in subjobs}
    sizes = {name: case.machines or size for name, size in whole["sizes"].items() if name in used}
    began, stretch = jobs[0]["release"], 1.0
    if case.load:
        work = sum(sum(subjob["tasks"]) for subjob in subjobs)
        stretch = work / sum(sizes.values()) / (jobs[-1]["release"] - began) / case.load
    return {
        "clusters": [{"name": name, "machines": size} for name, size in sizes.items()],
        "jobs": [job | {"release": (job["release"] - began) * stretch} for job in jobs],
    }


@cache
def _read(data: Data, name: str) -> dict:
    log = LOGS[name]
    if log.source == "wide":
        return _one_task_a_processor(json.loads(data.file(log.file).read_text()))
    whole = convert(data.file(log.file), log.source, Options(max_jobs=log.max_rows)).workload
    jobs = [
        {
            "name": job.name,
            "release": job.release,
            "subjobs": [{"cluster": s.cluster, "tasks": s.durations()} for s in job.subjobs],
        }
        for job in whole.jobs
    ]
    return {"sizes": {c.name: len(c.machine_speeds) for c in whole.clusters}, "jobs": jobs}


def _one_task_a_processor(wide: dict) -> dict:
    for job in wide["jobs"]:
        for subjob in job["subjobs"]:
            subjob["tasks"] = [t["duration"] for t in subjob["tasks"] for _ in range(t["cpus"])]
    sizes = {
        cluster["name"]: sum(host["machines"] * host["count"] for host in cluster["hosts"])
        for cluster in wide["clusters"]
    }
    return {"sizes": sizes, "jobs": wide["jobs"]}
