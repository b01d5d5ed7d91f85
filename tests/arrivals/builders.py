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


def shaped(clusters, **jobs):
    """Clusters are lists of hosts, or of their sizes. Jobs are tasks by sites, such as `a b`."""

    def host(entry):
        return entry if isinstance(entry, dict) else {"machines": entry}

    def subjob(sites, tasks):
        where = {"any_of": sites.split()} if " " in sites else {"cluster": sites}
        return where | {"tasks": tasks}

    def fields(name, given):
        places = [key for key in given if key.split()[0] in clusters]
        rest = {key: value for key, value in given.items() if key not in places}
        return {"name": name, "subjobs": [subjob(key, given[key]) for key in places], **rest}

    return {
        "clusters": [{"name": name, "hosts": list(map(host, clusters[name]))} for name in clusters],
        "jobs": [fields(name, given) for name, given in jobs.items()],
    }


def draw_shaped(seed, jobs=16):
    """Enough movable and wide tasks to queue for hosts of several kinds. Times are exact."""
    rng = random.Random(seed)
    speeds, late = rng.choice([[1], [1, 1, 2, 4]]), rng.choice([0, 20])

    def host():
        own = rng.choices(speeds, k=rng.randint(2, 6))
        return {"speeds": own, "memory": rng.randint(4, 8), "gpus": rng.randint(0, 2)}

    clusters = {name: [host() for _ in range(rng.randint(1, 3))] for name in "abc"[: 1 + seed % 3]}

    def tasks(sites, plain):
        home = rng.choice(clusters[rng.choice(sites)])
        most = {"cpus": len(home["speeds"]), "memory": home["memory"], "gpus": home["gpus"]}
        asked = [] if plain else [key for key in most if most[key] and rng.random() < 0.5]
        shape = {key: rng.randint(1, most[key]) for key in asked}
        return [{"duration": rng.randint(1, 16), **shape} for _ in range(rng.randint(1, 4))]

    def one_job():
        sites = rng.sample(sorted(clusters), rng.randint(1, len(clusters)))
        own = tasks(sites, rng.random() < 0.4) + tasks(sites, True) * (rng.random() < 0.2)
        return {" ".join(sites): own, "release": rng.randint(0, late), "weight": rng.randint(1, 3)}

    return shaped(clusters, **{f"j{number}": one_job() for number in range(jobs)})
