"""Backlogs and streams of arrivals for the tests."""

import random
from itertools import count

from sigmaq import simulate
from sigmaq.backlog.backlog import Backlog
from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq.formats import parse_workload
from sigmaq.scheduling.policy import Policy
from tests.library.reference import parents_of
from tests.library.workloads import workload

AUTO = Policy("auto")


def simulated(data, *arguments, **options):
    return simulate(parse_workload(data), *arguments, **options)


def backlog_of(policy=AUTO, **clusters):
    """Clusters are machine counts or speeds by name."""
    backlog = Backlog(policy)
    for name, size in clusters.items():
        speeds = [1.0] * size if isinstance(size, int) else size
        backlog.set_machines(name, dict(enumerate(speeds)), online=True)
    return backlog


def job(
    key, *, at=0.0, batch=None, weight=1.0, release=0.0, due=None, kind=None, after=(), **tasks
):
    """Tasks are durations by cluster. The subjobs' keys are 10 × key, then one more each."""
    subjobs = [
        NewSubjob(10 * key + n, (cluster,), at, durations, kind and [kind] * len(durations))
        for n, (cluster, durations) in enumerate(tasks.items())
    ]
    return NewJob(
        key, key if batch is None else batch, weight, at, at + release, due, subjobs, after
    )


def submit(backlog, data, at=0.0):
    """Declare a workload's clusters and add its jobs as one batch, keyed by their places."""
    for cluster in data["clusters"]:
        backlog.set_machines(cluster["name"], dict(enumerate(cluster["speeds"])), online=True)
    keys, jobs = count(), []
    places = {each["name"]: key for key, each in enumerate(data["jobs"])}
    for key, each in enumerate(data["jobs"]):
        parts = [
            NewSubjob(next(keys), (part["cluster"],), at + part["release"], part["tasks"])
            for part in each["subjobs"]
        ]
        due = at + each["due"] if "due" in each else None
        parents = [places[parent] for parent in parents_of(each)]
        jobs.append(NewJob(key, 0, each["weight"], at, at + each["release"], due, parts, parents))
    backlog.add(jobs)
    return jobs


def mice_and_elephants(seed, jobs=120, machines=8):
    """A steady stream of short jobs, among which a few long ones could fill both clusters."""
    rng, now, stream = random.Random(seed), 0.0, {}
    for number in range(jobs):
        now += rng.expovariate(1 / 10)
        tasks, length = (2 * machines, 200) if number % 40 == 10 else (rng.randint(1, 2), 2)
        stream[f"j{number}"] = {"release": now} | {
            cluster: [length * rng.uniform(0.9, 1.1) for _ in range(tasks)] for cluster in "ab"
        }
    return workload({"a": machines, "b": machines}, **stream)
