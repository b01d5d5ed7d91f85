"""`auto`'s flow time with movable and wide tasks, against backfilling and late binding."""

import json
import random

from benchmarks.arrivals.log_cases import LOGS
from benchmarks.report import table
from sigmaq import simulate
from sigmaq.formats import parse_workload
from sigmaq.formats.logs import Options, convert
from sigmaq.model.subjob import parts_of

BASELINES = {"yahoo-replicas": "late", "kth-wide": "backfill"}
NOISE = 0.7
HOSTS, MACHINES, JOBS = 4, 32, 2_000
# Windows that played no part in tuning: the log, its first job and the load.
WIDE = [("nasa", 5_000, 0.6), ("nasa", 14_000, 0.8), ("phillips", 0, 0.6), ("phillips", 2_000, 0.8)]
MOVABLE = ["facebook-online", "yahoo-online"]
JITTER, JITTERS = 0.02, 4


def reference_rows(data):
    baselines = json.loads(data.workload("baselines").read_text())
    for name, rule in BASELINES.items():
        figures, file = baselines[name], data.workload(name)
        exact, noisy = simulate(file), simulate(file, noise=NOISE)
        yield (
            name,
            f"{exact.weighted_mean_flow:,.0f}",
            f"{exact.weighted_mean_flow / figures[f'wspt+{rule}']:.3f}",
            f"{exact.max_flow / figures[f'max_flow wspt+{rule}']:.2f}",
            f"{noisy.weighted_mean_flow / figures[f'fifo+{rule}']:.3f}",
        )


def jittered(data, seed):
    """Small changes move a schedule of wide tasks a long way, so one figure is partly luck."""
    workload, rng = json.loads(data.workload("kth-wide").read_text()), random.Random(seed)
    for task in (task for job in workload["jobs"] for task in job["subjobs"][0]["tasks"]):
        task["duration"] *= rng.uniform(1 - JITTER, 1 + JITTER)
    return workload


def with_widths(data, name, first, load):
    """A window of a log's jobs that fit a host, on one cluster."""
    log = LOGS[name]
    whole = convert(data.file(log.file), log.source, Options(keep_widths=True)).workload
    jobs = []
    for job in whole.jobs[first:]:
        tasks = [
            {"duration": duration, "cpus": part.shape.cpus}
            for subjob in job.subjobs
            for part in parts_of(subjob)
            for duration in part.among(subjob.durations())
        ]
        if max(task["cpus"] for task in tasks) <= MACHINES and len(jobs) < JOBS:
            subjobs = [{"cluster": name, "tasks": tasks}]
            jobs.append({"name": job.name, "release": job.release, "subjobs": subjobs})
    area = sum(t["duration"] * t["cpus"] for job in jobs for t in job["subjobs"][0]["tasks"])
    began = jobs[0]["release"]
    stretch = area / (HOSTS * MACHINES * load) / (jobs[-1]["release"] - began)
    return {
        "clusters": [{"name": name, "hosts": [{"machines": MACHINES, "count": HOSTS}]}],
        "jobs": [job | {"release": (job["release"] - began) * stretch} for job in jobs],
    }


def with_replicas(data, name):
    """Each subjob may also run at up to two other sites."""
    workload, rng = json.loads(data.workload(name).read_text()), random.Random(name)
    sites = [cluster["name"] for cluster in workload["clusters"]]
    for subjob in (subjob for job in workload["jobs"] for subjob in job["subjobs"]):
        subjob["any_of"] = [subjob.pop("cluster"), *rng.sample(sites, rng.randint(0, 2))]
    return workload


def variants(data):
    for seed in range(JITTERS):
        yield f"kth-wide, durations ±{JITTER:.0%}, draw {seed + 1}", jittered(data, seed)
    for name, first, load in WIDE:
        yield f"{name} from job {first:,}, load {load}", with_widths(data, name, first, load)
    for name in MOVABLE:
        yield f"{name} with replicas", with_replicas(data, name)


def variant_rows(data):
    for label, workload in variants(data):
        ours, wspt, fifo = (simulate(parse_workload(workload), a) for a in ("auto", "wspt", "fifo"))
        means = (ours.weighted_mean_flow / other.weighted_mean_flow for other in (wspt, fifo))
        yield label, *(f"{mean:.3f}" for mean in means), f"{ours.max_flow / wspt.max_flow:.2f}"


def run(options):
    ratios = ["÷ wspt's", "longest ÷ wspt's", f"with noise {NOISE}, ÷ fifo's"]
    title = "`auto` against an independent simulator"
    table(title, ["workload", "flow", *ratios], reference_rows(options.data))
    ratios = ["flow ÷ wspt's", "flow ÷ fifo's", "longest ÷ wspt's"]
    table("`auto` on other workloads", ["workload", *ratios], variant_rows(options.data))
