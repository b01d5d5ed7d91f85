"""Workloads for the tests, as plain data: written briefly, or drawn from a seed."""

import random

import numpy as np

from sigmaq.formats import parse_workload
from sigmaq.scheduling.problem.flatten import flatten
from sigmaq.scheduling.problem.problem import Problem


def workload(clusters, **jobs):
    """Clusters are machine counts or speeds by name; jobs are tasks by cluster, with any fields."""
    return {
        "clusters": [
            {"name": name, "speeds": [1] * size if isinstance(size, int) else size}
            for name, size in clusters.items()
        ],
        "jobs": [
            {
                "name": name,
                "subjobs": [{"cluster": key, "tasks": job[key]} for key in job if key in clusters],
                **{key: job[key] for key in job if key not in clusters},
            }
            for name, job in jobs.items()
        ],
    }


def draw(seed, *, jobs=8, clusters=3, machines=4, tasks=6, **forced):
    """A workload of at most these sizes. Each trait is on or off by chance, unless `forced`."""
    rng = random.Random(seed)
    traits = ["mixed", "late", "even", "due", "zeros", "extreme"]
    has = {trait: rng.random() < 0.4 for trait in traits} | forced

    def amount(decades):
        if has["zeros"] and rng.random() < 0.25:
            return 0
        return 10 ** rng.uniform(-decades, decades) if has["extreme"] else rng.randint(1, 9)

    def subjob(cluster):
        count = rng.randint(1, tasks)
        durations = [amount(6.5)] * count if has["even"] else [amount(6.5) for _ in range(count)]
        release = amount(6.5) if has["late"] and rng.random() < 0.3 else 0
        return {"cluster": cluster, "tasks": durations, "release": release}

    def speeds():
        count, common = rng.randint(1, machines), rng.choice([0.5, 1, 2])
        return [rng.choice([0.5, 1, 2, 3]) if has["mixed"] else common for _ in range(count)]

    names = [f"c{number}" for number in range(rng.randint(1, clusters))]
    return {
        "clusters": [{"name": name, "speeds": speeds()} for name in names],
        "jobs": [
            {
                "name": f"j{number}",
                "weight": amount(3),
                "release": 2 * amount(6.5) if has["late"] else 0,
                "subjobs": [subjob(name) for name in rng.sample(names, rng.randint(1, len(names)))],
                **({"due": 3 * amount(6.5)} if has["due"] and rng.random() < 0.7 else {}),
            }
            for number in range(rng.randint(1 + jobs // 2, jobs))
        ],
    }


def draw_pipelines(seed, **sizes):
    """Like `draw`, with at least one wait. Parents lie anywhere in the file."""
    data, rng = draw(seed, **sizes), random.Random(-seed)
    jobs = rng.sample(data["jobs"], len(data["jobs"]))
    density, weightless = rng.choice([0.1, 0.3, 0.7]), rng.choice([0, 0, 0.5, 0.8])
    for place, job in enumerate(jobs[1:], 1):
        parents = [other for other in jobs[:place] if place == 1 or rng.random() < density]
        job[rng.choice(["after", "after", "after_any"])] = [other["name"] for other in parents]
        if rng.random() < weightless:
            jobs[place - 1]["weight"] = 0
    return data


def instance_of(data, busy_seed=None):
    """The flat instance; with a seed, its machines are busy for a while at the start."""
    instance = flatten(parse_workload(data)).problem.instance
    if busy_seed is None:
        return instance
    free_at = np.random.default_rng(busy_seed).integers(0, 9, len(instance.speed))
    return instance._replace(free_at=free_at.astype(float))


def problem_of(data, busy_seed=None):
    problem = flatten(parse_workload(data)).problem
    return problem if busy_seed is None else Problem(instance_of(data, busy_seed))
