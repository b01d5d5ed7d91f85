"""Slow and obvious versions of the mathematics, on plain data. They share no code with sigmaq."""

from collections import defaultdict
from itertools import combinations, pairwise, permutations, product

from pytest import approx


def speeds_of(data):
    return {cluster["name"]: cluster["speeds"] for cluster in data["clusters"]}


def subjobs_of(data):
    """(job, cluster) → (durations, release)"""
    return {
        (job["name"], subjob["cluster"]): (
            subjob["tasks"],
            max(job.get("release", 0), subjob.get("release", 0)),
        )
        for job in data["jobs"]
        for subjob in job["subjobs"]
    }


def parents_of(job):
    return [*job.get("after", ()), *job.get("after_any", ())]


def cost(data, completion):
    return sum(
        j.get("weight", 1) * max(completion[j["name"]], j.get("due", 0)) for j in data["jobs"]
    )


def check(data, schedule):
    """Assert that the schedule is feasible, and that it reports itself truly."""
    completion = check_placements(data, schedule.placements)
    assert schedule.completion == completion
    assert schedule.objective == approx(cost(data, completion), rel=1e-12, abs=0)
    ordered = [(job, cluster) for cluster, jobs in schedule.orders.items() for job in jobs]
    assert sorted(ordered) == sorted(subjobs_of(data))


def check_placements(data, placements):
    """Assert that they are feasible, and return each job's completion."""
    speeds, subjobs = speeds_of(data), subjobs_of(data)
    expected = [(*key, task) for key, (tasks, _) in subjobs.items() for task in range(len(tasks))]
    assert sorted(placement[:3] for placement in placements) == sorted(expected)
    spans, completion = defaultdict(list), defaultdict(float)
    for job, cluster, task, machine, start, end in placements:
        tasks, release = subjobs[job, cluster]
        assert machine >= 0 and start >= release
        assert end == approx(start + tasks[task] / speeds[cluster][machine], rel=1e-14, abs=0)
        spans[cluster, machine].append((start, end))
        completion[job] = max(completion[job], end)
    for machine in spans.values():
        assert all(end <= start for (_, end), (start, _) in pairwise(sorted(machine)))
    parents = {job["name"]: parents_of(job) for job in data["jobs"]}
    for job, *_, start, _ in placements:
        assert all(completion[parent] <= start for parent in parents[job])
    return completion


def list_lpt(data, orders):
    """(job, cluster, task) → (machine, start, end)"""
    subjobs, placed = subjobs_of(data), {}
    for cluster, speeds in speeds_of(data).items():
        free = [0.0] * len(speeds)
        for job in orders[cluster]:
            tasks, release = subjobs[job, cluster]
            for task in sorted(range(len(tasks)), key=tasks.__getitem__, reverse=True):
                end, _, start, machine = min(
                    (max(time, release) + tasks[task] / speed, -speed, max(time, release), machine)
                    for machine, (time, speed) in enumerate(zip(free, speeds, strict=True))
                )
                placed[job, cluster, task], free[machine] = (machine, start, end), end
    return placed


def optimum(data):
    """The least objective, by trying every order of tasks on every machine."""
    best = float("inf")
    for outcomes in product(*(_outcomes(data, cluster) for cluster in speeds_of(data))):
        ends = map(max, zip(*outcomes, strict=True))
        best = min(
            best, cost(data, {j["name"]: e for j, e in zip(data["jobs"], ends, strict=True)})
        )
    return best


def pipeline_optimum(data):
    """The least objective, by trying every task that could be next on every machine."""
    speeds, subjobs = speeds_of(data), subjobs_of(data)
    parents = {job["name"]: parents_of(job) for job in data["jobs"]}

    def least(left, free, ends, now):
        best = float("inf") if left else cost(data, ends)
        unfinished = {job for job, _, _ in left}
        for job, cluster, task in left:
            tasks, release = subjobs[job, cluster]
            if unfinished.intersection(parents[job]):
                continue
            for machine, speed in enumerate(speeds[cluster]):
                start = max(release, free.get((cluster, machine), 0), *map(ends.get, parents[job]))
                if start >= now:  # every schedule can be listed in order of start
                    end = start + tasks[task] / speed
                    rest, later = left - {(job, cluster, task)}, {job: max(ends[job], end)}
                    best = min(
                        best, least(rest, free | {(cluster, machine): end}, ends | later, start)
                    )
        return best

    every = {(*key, task) for key, (tasks, _) in subjobs.items() for task in range(len(tasks))}
    return least(every, {}, dict.fromkeys(parents, 0), 0)


def _outcomes(data, cluster):
    """Every vector of the jobs' ends on the cluster that no other beats."""
    speeds = speeds_of(data)[cluster]
    tasks = [
        (job, duration, release)
        for (job, home), (durations, release) in subjobs_of(data).items()
        for duration in durations
        if home == cluster
    ]
    found = set()
    for order in set(permutations(tasks + [None] * (len(speeds) - 1))):  # None: the next machine
        ends, machine, time = {job["name"]: 0.0 for job in data["jobs"]}, 0, 0.0
        for task in order:
            if task is None:
                machine, time = machine + 1, 0.0
            else:
                time = max(time, task[2]) + task[1] / speeds[machine]
                ends[task[0]] = max(ends[task[0]], time)
        found.add(tuple(ends.values()))
    return [a for a in found if not any(b != a and all(map(float.__le__, b, a)) for b in found)]


def constraints(data, cluster):
    """Every constraint (1A) of the cluster: work by job, and the right-hand side."""
    speeds = sorted(speeds_of(data)[cluster], reverse=True)
    tasks = {job: tasks for (job, home), (tasks, _) in subjobs_of(data).items() if home == cluster}
    for size in range(1, len(tasks) + 1):
        for jobs in combinations(tasks, size):
            work = {job: sum(tasks[job]) for job in jobs}
            alone = sum(work[job] ** 2 / sum(speeds[: len(tasks[job])]) for job in jobs)
            yield work, (sum(work.values()) ** 2 / sum(speeds) + alone) / 2


def floors(data):
    """Constraints (1B) and (1C), and due dates."""
    floor = {job["name"]: job.get("due", 0) for job in data["jobs"]}
    for (job, cluster), (tasks, release) in subjobs_of(data).items():
        speeds = sorted(speeds_of(data)[cluster], reverse=True)
        alone = max(max(tasks) / speeds[0], sum(tasks) / sum(speeds[: len(tasks)]))
        floor[job] = max(floor[job], release + alone)
    return floor


def loads(data):
    """job → cluster → work over total speed"""
    load = defaultdict(dict)
    for (job, cluster), (tasks, _) in subjobs_of(data).items():
        load[job][cluster] = sum(tasks) / sum(speeds_of(data)[cluster])
    return load


def mussq(load, weight):
    load, weight, order = dict(load), dict(weight), []
    while load:
        totals = defaultdict(float)
        for own in load.values():
            for cluster, amount in own.items():
                totals[cluster] += amount
        bottleneck = max(totals, key=totals.get)
        ratios = {j: weight[j] / own[bottleneck] for j, own in load.items() if bottleneck in own}
        last = min(ratios, key=ratios.get)
        for job in ratios:
            weight[job] -= ratios[last] * load[job][bottleneck]
        order.insert(0, last)
        del load[last]
    return order


def swag(load):
    load, queue, order = dict(load), defaultdict(float), []
    while load:
        order.append(min(load, key=lambda job: max(queue[c] + x for c, x in load[job].items())))
        for cluster, amount in load.pop(order[-1]).items():
            queue[cluster] += amount
    return order
