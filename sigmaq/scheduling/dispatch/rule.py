"""The dispatch rule, compiled. The simulator calls it event by event, and a forecast plays it out.

It is one file because a kernel may call only those of its own file.
"""

import math
from typing import Any, TypeVar

import numpy as np
from numba.extending import register_jitable

from sigmaq.scheduling.compiling import inlined_kernel, kernel
from sigmaq.scheduling.dispatch.state import GRADES, NONE, Dispatch, Table, Waits
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.placement import Timetable

GRACE_SECONDS, GRACE_SHARE = 0.05, 0.1

Seconds = TypeVar("Seconds", float, Floats)


@register_jitable  # type: ignore[untyped-decorator]
def overdue_after(estimate: Seconds) -> Seconds:
    return estimate * (1 + GRACE_SHARE) + GRACE_SECONDS


# Orders


@kernel
def publish(
    state: Dispatch, sequence: Ints, scales: Floats, grades: Ints, first_member: Ints, caps: Ints
) -> None:
    """Replace the orders of some clusters: each has a span of `sequence`, and a row of `caps`."""
    for span in range(len(caps)):
        first, end = first_member[span], first_member[span + 1]
        cluster = state.clusters[state.subjobs[sequence[first]].cluster]
        cluster.grades = 1
        for grade in range(GRADES):
            cluster.lanes[grade] = NONE
            cluster.caps[grade] = caps[span, grade]
        for place in range(end - 1, first - 1, -1):  # from the back, each lands on top of its heap
            insert(state, sequence[place], scales[place], grades[place], float(place - first))


@kernel
def insert(state: Dispatch, row: int, scale: float, grade: int, rank: float) -> None:
    """Give a subjob its place in its cluster's order, whose ranks count from 0."""
    subjob = state.subjobs[row]
    subjob.scale = scale
    subjob.grade = grade
    subjob.rank = rank
    cluster = state.clusters[subjob.cluster]
    cluster.grades = max(cluster.grades, grade + 1)
    if subjob.ready:
        make_ready(state, row)


@kernel
def make_ready(state: Dispatch, row: int) -> None:
    """Let machines take the tasks of a subjob that has its place."""
    subjob = state.subjobs[row]
    subjob.ready = True
    lanes = state.clusters[subjob.cluster].lanes
    lanes[subjob.grade] = _push(state.subjobs, lanes[subjob.grade], row, subjob.rank)


# Machines


@inlined_kernel
def serve(state: Dispatch, number: int, now: float) -> int:
    """Let a cluster's idle machines claim. Returns how many rows of `starts` that has filled."""
    cluster = state.clusters[number]
    count, retry_at = 0, math.inf
    for row in range(cluster.first_tier, cluster.end_tier):
        tier = state.tiers[row]
        while tier.idle != NONE and cluster.waiting:
            subjob, task = claim(state, tier.idle, now)
            if task == NONE:  # nor would the others of its speed take any
                retry_at = min(retry_at, cluster.retry_at)
                break
            state.starts[count, 0] = tier.idle
            state.starts[count, 1] = subjob
            state.starts[count, 2] = task
            count += 1
            tier.idle = _pop(state.machines, tier.idle)
    cluster.retry_at = retry_at
    return count


@inlined_kernel
def make_idle(state: Dispatch, row: int) -> None:
    """The machine has no task, and is for `serve` to call on. The lowest number goes first."""
    vacate(state, row)
    tier = state.tiers[state.machines[row].tier]
    tier.idle = _push(state.machines, tier.idle, row, 0.0)


@inlined_kernel
def vacate(state: Dispatch, row: int) -> None:
    machine = state.machines[row]
    _count(state.clusters[machine.cluster], machine.grade, -1)
    machine.grade = 0
    machine.free = 0.0
    machine.overdue = math.inf


@inlined_kernel
def claim(state: Dispatch, row: int, now: float) -> tuple[int, int]:
    """The subjob and the task that a free machine takes, or NONE for both."""
    machine, subjobs = state.machines[row], state.subjobs
    cluster = state.clusters[machine.cluster]
    cluster.retry_at = math.inf
    fastest = state.tiers[cluster.first_tier].first_machine
    faster = state.machines[fastest : state.tiers[machine.tier].first_machine]
    patience = cluster.lookahead if len(faster) else 0
    grades = _open_grades(cluster)
    passed = task = NONE  # `passed` is a heap of the subjobs that were left whole
    chosen = _first_ready(subjobs, cluster, grades)
    if patience and chosen != NONE:
        _line_up(cluster, faster, now)
    while chosen != NONE:
        subjob = subjobs[chosen]
        before, task = NONE, subjob.first_task
        while task != NONE and patience:
            work = state.tasks[task].work * subjob.scale
            if not _leave_to_faster(cluster, faster, work, now + work / machine.speed):
                break
            before, task = task, state.tasks[task].following
            patience -= 1
        if task != NONE:
            _take(state, machine, chosen, before, task, now)
            break
        cluster.lanes[subjob.grade] = _pop(subjobs, chosen)
        passed = _push(subjobs, passed, chosen, -subjob.rank)
        chosen = _first_ready(subjobs, cluster, grades)
    while passed != NONE:
        last, passed = passed, _pop(subjobs, passed)
        make_ready(state, last)
    return chosen, task


@kernel
def _line_up(cluster: Any, faster: Table, now: float) -> None:
    cluster.comparisons += len(faster)
    for row in range(len(faster)):
        rival = faster[row]
        rival.promised = max(rival.free, now) if now <= rival.overdue else math.inf


@kernel
def _leave_to_faster(cluster: Any, faster: Table, work: float, own_end: float) -> bool:
    """Count the task against the machine that ends it first, unless that is after `own_end`."""
    cluster.comparisons += len(faster)
    best, best_end = 0, math.inf
    for row in range(len(faster)):
        end = faster[row].promised + work / faster[row].speed
        if end < best_end:
            best, best_end = row, end
    if best_end > own_end:
        return False
    faster[best].promised = best_end
    cluster.retry_at = min(cluster.retry_at, faster[best].overdue)
    return True


@kernel
def _open_grades(cluster: Any) -> int:
    grades: int = cluster.grades
    for grade in range(1, grades):
        if cluster.busy[grade] >= cluster.caps[grade]:
            return grade
    return grades


@kernel
def _first_ready(subjobs: Table, cluster: Any, grades: int) -> int:
    first = NONE
    for grade in range(grades):
        head = cluster.lanes[grade]
        if head != NONE and (first == NONE or subjobs[head].rank < subjobs[first].rank):
            first = head
    return first


@inlined_kernel
def _take(state: Dispatch, machine: Any, row: int, before: int, task: int, now: float) -> None:
    subjob, cluster = state.subjobs[row], state.clusters[machine.cluster]
    following = state.tasks[task].following
    if before != NONE:
        state.tasks[before].following = following
    else:
        subjob.first_task = following
        if following == NONE:
            cluster.lanes[subjob.grade] = _pop(state.subjobs, row)
            cluster.waiting -= 1
    seconds = state.tasks[task].work * subjob.scale / machine.speed
    machine.grade = subjob.grade
    machine.free = now + seconds
    machine.overdue = now + overdue_after(seconds)
    _count(cluster, subjob.grade, 1)


@kernel
def _count(cluster: Any, grade: int, change: int) -> None:
    for lower in range(1, grade + 1):
        cluster.busy[lower] += change


# Forecasts


@kernel
def play(
    state: Dispatch,
    instance: Instance,
    members: Ints,
    first_member: Ints,
    lapses_in: float,
    comparisons: int,
    out: Timetable,
) -> None:
    """Run every task for as long as its estimate. The caps are lifted after `lapses_in`.

    Once a cluster has made so many `comparisons`, its slow machines leave nothing to faster ones.
    """
    machines, subjobs = state.machines, state.subjobs
    for number in range(len(state.clusters)):
        cluster = state.clusters[number]
        running = unreleased = NONE  # heaps, by time
        for row in range(instance.first_machine[number], instance.first_machine[number + 1]):
            _count(cluster, machines[row].grade, 1)
            running = _push(machines, running, row, machines[row].free)
        for row in members[first_member[number] : first_member[number + 1]]:
            if not subjobs[row].ready:
                unreleased = _push(subjobs, unreleased, row, instance.release[row])
        now = 0.0
        while cluster.waiting:
            while _least(machines, running) <= now:
                row, running = running, _pop(machines, running)
                make_idle(state, row)
            while _least(subjobs, unreleased) <= now:
                row, unreleased = unreleased, _pop(subjobs, unreleased)
                make_ready(state, row)
            _relax(cluster, len(machines), now >= lapses_in, comparisons)
            for start in range(serve(state, number, now)):
                job = instance.job[state.starts[start, 1]]
                running = _run(machines, running, state.starts, start, job, now, out)
            lapse = lapses_in if now < lapses_in else math.inf
            now = min(_least(machines, running), _least(subjobs, unreleased), lapse)


@kernel
def play_together(
    state: Dispatch,
    instance: Instance,
    waits: Waits,
    lapses_in: float,
    comparisons: int,
    out: Timetable,
) -> None:
    """`play` with one clock for all clusters, as pipelines need. No subjob is ready yet."""
    machines, subjobs = state.machines, state.subjobs
    running = unreleased = NONE  # heaps, by time
    for row in range(len(machines)):
        _count(state.clusters[machines[row].cluster], machines[row].grade, 1)
        running = _push(machines, running, row, machines[row].free)
    for job in range(len(waits.parents)):  # as if all waited for one more job, which has ended
        waits.parents[job] += 1
    for job in range(len(waits.parents)):
        unreleased = _unblock(subjobs, unreleased, instance, waits, job, out.completion)
    now, lapse = 0.0, lapses_in
    while now < math.inf:
        awake = np.int64(0)
        while _least(machines, running) <= now:
            row, running = running, _pop(machines, running)
            make_idle(state, row)
            awake = _wake(waits, awake, machines[row].cluster)
        while _least(subjobs, unreleased) <= now:
            row, unreleased = unreleased, _pop(subjobs, unreleased)
            make_ready(state, row)
            awake = _wake(waits, awake, subjobs[row].cluster)
        if now >= lapse:
            lapse = math.inf
            for number in range(len(state.clusters)):
                awake = _wake(waits, awake, number)
        for place in range(awake):
            number = waits.awake[place]
            waits.is_awake[number] = False
            _relax(state.clusters[number], len(machines), now >= lapses_in, comparisons)
            for start in range(serve(state, number, now)):
                job = instance.job[state.starts[start, 1]]
                running = _run(machines, running, state.starts, start, job, now, out)
                waits.tasks[job] -= 1
                if not waits.tasks[job]:
                    unreleased = _unblock(subjobs, unreleased, instance, waits, job, out.completion)
        now = min(_least(machines, running), _least(subjobs, unreleased), lapse)


@kernel
def _unblock(
    subjobs: Table, unreleased: int, instance: Instance, waits: Waits, job: int, completion: Floats
) -> int:
    """One thing less holds up the job. Pass on what follows, and return the heap of releases."""
    waits.stack[0], size = job, 1
    waits.parents[job] -= 1
    while size:
        size -= 1
        job = waits.stack[size]
        if waits.parents[job] > 0:
            continue
        if waits.tasks[job]:
            for row in range(instance.first_subjob[job], instance.first_subjob[job + 1]):
                opens = max(instance.release[row], waits.opens[job])
                unreleased = _push(subjobs, unreleased, row, opens)
            continue
        completion[job] = max(completion[job], waits.opens[job])
        for edge in range(waits.first_edge[job], waits.first_edge[job + 1]):
            child = waits.child[edge]
            waits.opens[child] = max(waits.opens[child], completion[job])
            waits.parents[child] -= 1
            if not waits.parents[child]:
                waits.stack[size] = child
                size += 1
    return unreleased


@kernel
def _wake(waits: Waits, awake: Any, cluster: int) -> Any:
    if waits.is_awake[cluster]:
        return awake
    waits.is_awake[cluster] = True
    waits.awake[awake] = cluster
    return awake + 1


@kernel
def _relax(cluster: Any, machines: int, lapsed: bool, comparisons: int) -> None:
    if lapsed:
        for grade in range(GRADES):
            cluster.caps[grade] = machines
    if cluster.comparisons >= comparisons:
        cluster.lookahead = 0


@inlined_kernel
def _run(
    machines: Table, running: int, starts: Ints, start: int, job: int, now: float, out: Timetable
) -> int:
    """Write down one of the `starts`, and return the heap of running machines."""
    row, task = starts[start, 0], starts[start, 2]
    end = machines[row].free
    out.machine[task] = machines[row].number
    out.start[task] = now
    out.end[task] = end
    out.completion[job] = max(out.completion[job], end)
    return _push(machines, running, row, end)


# Skew heaps of a table's rows, which need no room of their own. A heap is known by its top row.


@kernel
def _least(table: Table, top: int) -> float:
    key: float = math.inf if top == NONE else table[top].key
    return key


@kernel
def _push(table: Table, top: int, row: int, key: float) -> int:
    node = table[row]
    node.key = key
    node.left = node.right = NONE
    return _merge(table, top, row)


@kernel
def _pop(table: Table, top: int) -> int:
    return _merge(table, table[top].left, table[top].right)


@kernel
def _merge(table: Table, one: int, other: int) -> int:
    top = last = NONE
    while one != NONE and other != NONE:
        if (table[other].key, other) < (table[one].key, one):
            one, other = other, one
        if last == NONE:
            top = one
        else:
            table[last].left = one
        last, one = one, table[one].right
        table[last].right = table[last].left
    rest = max(one, other)
    if last == NONE:
        return rest
    table[last].left = rest
    return top
