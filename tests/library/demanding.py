"""Workloads that mix every feature, and slow, obvious judges of them that share no sigmaq code."""

import math
import random
from collections import defaultdict
from itertools import combinations, pairwise
from typing import NamedTuple

from pytest import approx

from tests.library.reference import cost, parents_of


class Task(NamedTuple):
    job: str
    sites: tuple
    release: float
    duration: float
    cpus: int
    memory: int
    gpus: int


class Held(NamedTuple):
    task: Task
    host: tuple
    machines: tuple
    end: float


def draw_demanding(seed, *, tasks=4, clusters=3, hosts=2, machines=3):
    """So many tasks. Each trait is on or off by chance."""
    rng = random.Random(seed)
    traits = ["mixed", "late", "due", "waits", "movable", "cpus", "memory", "gpus"]
    has = {trait: rng.random() < 0.55 for trait in traits}
    has |= {trait: rng.random() < 0.15 for trait in ("zeros", "extreme")}

    def amount():
        if has["zeros"] and rng.random() < 0.25:
            return 0
        return 10 ** rng.uniform(-4, 4) if has["extreme"] else rng.randint(1, 9)

    def host():
        count = rng.randint(1, machines)
        speeds = [rng.choice([0.5, 1, 2, 3]) if has["mixed"] else 1 for _ in range(count)]
        memory = {"memory": rng.randint(2, 8)} if rng.random() < 0.8 else {}
        return {"speeds": speeds, "gpus": rng.randint(0, 3), **memory}

    names = [f"c{number}" for number in range(rng.randint(1, clusters))]
    fleet = {name: [host() for _ in range(rng.randint(1, hosts))] for name in names}

    def shape(sites):
        home = rng.choice(fleet[rng.choice(sites)])
        most = {"cpus": len(home["speeds"]), "memory": home.get("memory", 8), "gpus": home["gpus"]}
        return {key: rng.randint(1, most[key]) for key in most if has[key] and most[key]}

    def subjob(count, free):
        if (has["movable"] and rng.random() < 0.7) or not free:
            sites = rng.sample(names, rng.randint(1, len(names)))
            where = {"any_of": "all" if sites == names else sites}
        else:
            sites = [free.pop(rng.randrange(len(free)))]
            where = {"cluster": sites[0]}
        shapes = [shape(sites), rng.choice([{}, shape(sites)])]
        entries = [{"duration": amount(), **rng.choice(shapes)} for _ in range(count)]
        return where | {"tasks": entries, "release": amount() * (has["late"] and count == 1)}

    def split(total, most):
        while total:
            total -= (size := rng.randint(1, min(total, most)))
            yield size

    jobs = []
    for size in split(tasks, 3 + tasks // 8):
        free = names.copy()
        job = {"name": f"j{len(jobs)}", "weight": amount() * (rng.random() < 0.9)}
        job["subjobs"] = [subjob(count, free) for count in split(size, size)]
        job["release"] = amount() * has["late"] * rng.randint(0, 1)
        job["due"] = amount() * has["due"]
        job["after"] = [each["name"] for each in jobs[-4:] if has["waits"] and rng.random() < 0.4]
        jobs.append(job)
    rng.shuffle(jobs)
    return {"clusters": [{"name": name, "hosts": fleet[name]} for name in names], "jobs": jobs}


def hosts_of(data):
    """(cluster, number) → the host, with `speeds` by each machine's number in the cluster"""
    found = {}
    for cluster in data["clusters"]:
        first = 0
        for number, host in enumerate(cluster["hosts"]):
            speeds = dict(enumerate(host["speeds"], first))
            found[cluster["name"], number] = {"memory": math.inf} | host | {"speeds": speeds}
            first += len(speeds)
    return found


def tasks_of(data):
    """(job, subjob, task) → Task"""
    every = [cluster["name"] for cluster in data["clusters"]]
    return {
        (job["name"], position, index): Task(
            job=job["name"],
            sites=tuple(every if sites == "all" else sites),
            release=max(job["release"], subjob["release"]),
            **{"cpus": 1, "memory": 0, "gpus": 0} | task,
        )
        for job in data["jobs"]
        for position, subjob in enumerate(job["subjobs"])
        for sites in [subjob.get("any_of") or [subjob["cluster"]]]
        for index, task in enumerate(subjob["tasks"])
    }


def fits(host, tasks):
    return all(sum(getattr(task, key) for task in tasks) <= host[key] for key in ("memory", "gpus"))


def check(data, schedule):
    """Assert that the schedule is feasible, and that it reports itself truly."""
    hosts, tasks = hosts_of(data), tasks_of(data)
    assert [(each.job, each.subjob, each.task) for each in schedule.placements] == list(tasks)
    spans, guests, completion = defaultdict(list), defaultdict(list), defaultdict(float)
    parents = {job["name"]: parents_of(job) for job in data["jobs"]}
    for placed, task in zip(schedule.placements, tasks.values(), strict=True):
        (host,) = [
            key
            for key in hosts
            if key[0] == placed.cluster and set(placed.machines) <= hosts[key]["speeds"].keys()
        ]
        assert placed.cluster in task.sites and placed.job in schedule.orders[placed.cluster]
        assert len(set(placed.machines)) == task.cpus and placed.machines[0] == placed.machine
        assert placed.start >= max([task.release, *map(schedule.completion.get, parents[task.job])])
        speed = min(map(hosts[host]["speeds"].get, placed.machines))
        assert placed.end == approx(placed.start + task.duration / speed, rel=1e-14, abs=0)
        assert fits(hosts[host], [task])
        for machine in placed.machines:
            spans[placed.cluster, machine].append((placed.start, placed.end))
        guests[host].append((task, placed))
        completion[task.job] = max(completion[task.job], placed.end)
    for machine in spans.values():
        assert all(end <= start for (_, end), (start, _) in pairwise(sorted(machine)))
    for host, own in guests.items():
        for now in {placed.start for _, placed in own}:
            assert fits(hosts[host], [task for task, each in own if each.start <= now < each.end])
    assert all(len(set(jobs)) == len(jobs) for jobs in schedule.orders.values())
    assert schedule.completion == completion
    assert schedule.objective == approx(cost(data, completion), rel=1e-12, abs=0)


def optimum(data):
    """The least objective, by trying every task that could be next on every set of machines."""
    hosts, best = hosts_of(data), math.inf
    parents = {job["name"]: parents_of(job) for job in data["jobs"]}

    def ways(task, placed, ready):
        for key, host in hosts.items():
            if key[0] not in task.sites or not fits(host, [task]):
                continue
            here = [held for held in placed if held.host == key]
            free = {number: held.end for held in here for number in held.machines}
            distinct = {
                tuple(sorted((host["speeds"][n], max(free.get(n, 0), ready)) for n in some)): some
                for some in combinations(host["speeds"], task.cpus)
            }
            for state, machines in distinct.items():
                start = max(time for _, time in state)
                while not fits(host, [task, *(held.task for held in here if held.end > start)]):
                    start = min(held.end for held in here if held.end > start)
                end = start + task.duration / min(speed for speed, _ in state)
                yield start, Held(task, key, machines, end)

    def extend(left, placed, ends, now):  # every schedule can be listed in order of start
        nonlocal best
        so_far = cost(data, ends | {task.job: max(ends[task.job], now) for task in left})
        if not left:
            best = min(best, so_far)
        for task in dict.fromkeys(left) if so_far < best else ():
            if not any(other.job in parents[task.job] for other in left):
                rest = left.copy()
                rest.remove(task)
                ready = max(now, task.release, *map(ends.get, parents[task.job]))
                for start, held in ways(task, placed, ready):
                    later = {task.job: max(ends[task.job], held.end)}
                    extend(rest, [*placed, held], ends | later, start)

    extend(list(tasks_of(data).values()), [], dict.fromkeys(parents, 0), 0)
    return best
