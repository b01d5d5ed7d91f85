"""Pipelines planned and simulated against the best baselines, and how their cost grows."""

import json
import random
import time
from functools import partial
from statistics import median

from benchmarks.measuring import timed
from benchmarks.report import check, table
from sigmaq import load, plan, simulate
from sigmaq.backlog.backlog import Backlog
from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq.formats import parse_workload
from sigmaq.planning.deciding import decide
from sigmaq.planning.warming import warm_up
from sigmaq.scheduling.api import prepare
from sigmaq.scheduling.policy import Policy

BATCHES, ONLINE = ["alibaba-batch", "workflows-batch"], "alibaba-online"
SECONDS = 5
AUTO = Policy("auto")
CLUSTERS, MACHINES = [f"c{number}" for number in range(8)], 16
STAGES = 10  # jobs in each of many pipelines


def best_baseline(data, name):
    figures = json.loads(data.workload("baselines").read_text())[name]
    return min(value for key, value in figures.items() if not key.startswith(("lower", "max_flow")))


def check_waits(workload, schedule):
    parents = {job.name: job.parents() for job in workload.jobs}
    opens = {
        name: max((schedule.completion[parent] for parent in own), default=0.0)
        for name, own in parents.items()
    }
    early = [placed.job for placed in schedule.placements if placed.start < opens[placed.job]]
    check(not early, f"{len(early):,} tasks start before a parent ends")


def batch_rows(data):
    for name in BATCHES:
        workload, baseline = load(data.workload(name)), best_baseline(data, name)
        for algorithm in ("auto", "cc-lp", "cc-tspt"):
            schedule, took = timed(plan, workload, algorithm, time_limit=SECONDS)
            check_waits(workload, schedule)
            figures = f"{schedule.objective:,.1f}", f"{schedule.objective / baseline - 1:+.1%}"
            yield name, algorithm, *figures, f"{schedule.gap:.1%}", f"{took:.2f}"


def online_rows(data):
    workload, baseline = load(data.workload(ONLINE)), best_baseline(data, ONLINE)
    for label, options in {
        "auto": {},
        "auto, no reserve": {"reserve": False},
        "cc-tspt": {"algorithm": "cc-tspt"},
    }.items():
        result, took = timed(simulate, workload, **options)
        check_waits(workload, result)
        flow, longest = result.weighted_mean_flow, result.max_flow
        yield label, f"{flow:,.1f}", f"{flow / baseline - 1:+.1%}", f"{longest:,.0f}", f"{took:.1f}"


def chain(number, size):
    return [number - 1] if number else []


def fan_in(number, size):
    return range(number) if number == size - 1 else []


def many(number, size):
    """In each pipeline, the last job merges the others, which follow the first."""
    first = number - number % STAGES
    return range(first, number if number % STAGES == STAGES - 1 else min(first + 1, number))


SHAPES = {
    "a chain": (chain, 10_000),
    "parents of one job": (fan_in, 10_000),
    f"pipelines of {STAGES}": (many, 100_000),
}


def generated(parents, size):
    rng = random.Random(0)
    jobs = [
        {
            "name": str(number),
            "weight": rng.choice([0, 1, 5]),
            "after": [str(parent) for parent in parents(number, size)],
            "subjobs": [
                {"cluster": cluster, "tasks": [rng.lognormvariate(2, 1)] * rng.randint(1, 2)}
                for cluster in rng.sample(CLUSTERS, 2)
            ],
        }
        for number in range(size)
    ]
    clusters = [{"name": name, "machines": MACHINES} for name in CLUSTERS]
    return parse_workload({"clusters": clusters, "jobs": jobs})


def backlog_of(workload):
    backlog = Backlog(AUTO)
    for cluster in workload.clusters:
        backlog.set_machines(cluster.name, dict(enumerate(cluster.machine_speeds)), online=True)
    jobs = []
    for key, job in enumerate(workload.jobs):
        subjobs = [
            NewSubjob(key * len(CLUSTERS) + place, subjob.sites, 0.0, subjob.durations())
            for place, subjob in enumerate(job.subjobs)
        ]
        parents = [int(parent) for parent in job.after]
        jobs.append(NewJob(key, 0, job.weight, 0.0, 0.0, None, subjobs, parents))
    backlog.add(jobs)
    return backlog


def replan(backlog):
    return decide(backlog.snapshot(0.0), AUTO).forecast()


def costs(parents, size):
    """Processor seconds for each job. `auto` does what it owes, with no time to search."""
    workload = generated(parents, size)
    return {
        "planned": seconds_of(partial(plan, workload, time_limit=0), rounds=3) / size,
        "simulated": seconds_of(partial(simulate, workload), rounds=1) / size,
        "replanned": seconds_of(partial(replan, backlog_of(workload)), rounds=3) / size,
    }


def seconds_of(action, rounds):
    return median(timed(action, clock=time.process_time).seconds for _ in range(rounds))


def growth_rows():
    for shape, (parents, size) in SHAPES.items():
        small, large = costs(parents, size // 10), costs(parents, size)
        for step in large:
            each = (f"{1e6 * seconds[step]:,.1f} µs" for seconds in (small, large))
            yield f"{shape}, {size:,} jobs", step, *each, f"{large[step] / small[step]:.2f}"


def run(options):
    prepare("auto", pipelines=True)
    warm_up(AUTO, pipelines=True)
    against = "against the best baseline"
    headers = ["workload", "algorithm", "objective", against, "gap", "seconds"]
    table(f"Batches of pipelines, in at most {SECONDS} s", headers, batch_rows(options.data))
    headers = ["algorithm", "mean flow", against, "longest flow", "seconds"]
    table(f"{ONLINE}, simulated", headers, online_rows(options.data))
    headers = ["shape", "step", "at a tenth of the size", "at full size", "ratio"]
    table("Processor time for each job", headers, growth_rows())
