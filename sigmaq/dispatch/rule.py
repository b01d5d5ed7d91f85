"""One idle machine's choice of its next task. The package's docstring states the rule.

`shapes` is None if no task is movable or wide. numba then compiles these functions without the
branches that use it.
"""

import math
from typing import Any, TypeVar

from numba.extending import register_jitable

from sigmaq.dispatch import heaps, hosts, orders, trees
from sigmaq.dispatch.shape_tables import ShapeTables
from sigmaq.dispatch.state import TAKEN, DispatchState, Table
from sigmaq.kernels.arrays import NONE, ONE, Floats
from sigmaq.kernels.compiling import inlined_kernel, kernel

GRACE_SECONDS, GRACE_SHARE = 0.05, 0.1
_ROUNDING = 1e-12  # This margin keeps rounding from skipping a task that would end just in time.

Seconds = TypeVar("Seconds", float, Floats)


@register_jitable  # type: ignore[untyped-decorator]
def overdue_after(estimate: Seconds) -> Seconds:
    """Return the seconds after which a task with this estimate counts as overdue."""
    return estimate * (1 + GRACE_SHARE) + GRACE_SECONDS


@inlined_kernel
def make_idle(state: DispatchState, shapes: ShapeTables | None, row: int) -> None:
    """Free the machines of the task that has ended, whose first machine is `row`."""
    if shapes is not None:
        hosts.release(state, shapes, row)
    while row != NONE:
        machine = state.machines[row]
        count(state.clusters[machine.cluster], machine.grade, -ONE)
        machine.grade = 0
        machine.free = 0.0
        machine.overdue = math.inf
        tier = state.tiers[machine.tier]
        tier.idle = heaps.push(state.machines, tier.idle, row, 0.0)
        if shapes is not None:
            shapes.tiers[machine.tier].idle += 1
            row = shapes.machines[row].next_machine
        else:
            row = NONE


@kernel
def count(cluster: Any, grade: int, machines: int) -> None:
    """Add `machines` to the cluster's count of busy machines, for this grade and those below."""
    for lower in range(1, grade + 1):
        cluster.busy[lower] += machines


@inlined_kernel
def claim(
    state: DispatchState, shapes: ShapeTables | None, tier: int, now: float
) -> tuple[int, int]:
    """Start a task on the tier's first idle machine. Return its place and task, or NONE twice."""
    row, places = state.tiers[tier].idle, state.places
    machine = state.machines[row]
    cluster = state.clusters[machine.cluster]
    cluster.retry_at = math.inf
    fastest = state.tiers[cluster.first_tier].first_machine
    faster = state.machines[fastest : state.tiers[tier].end_faster]
    lookahead = cluster.lookahead if len(faster) else 0
    grades = orders.open_grades(cluster)
    skipped = task = NONE  # `skipped` is a heap of the places that the walk has passed.
    if shapes is not None:
        chosen = _begin_walk(shapes, machine.cluster, grades)
    else:
        chosen = orders.first_in_queues(places, cluster, grades)
    if lookahead and chosen != NONE:
        _reset_bookings(cluster, faster, now)
    while chosen != NONE:
        number = places[chosen].subjob
        subjob = state.subjobs[number]
        before, task, speed = NONE, subjob.first_task, machine.speed
        if shapes is not None:
            before, task, speed = _task_that_fits(state, shapes, row, number, now)
            if task != subjob.first_task or shapes.subjobs[number].wide:
                lookahead = 0
        while task != NONE and lookahead:
            work = state.tasks[task].work * subjob.scale
            if not _leave_to_faster(cluster, faster, shapes, fastest, work, now + work / speed):
                break
            before, task = task, state.tasks[task].following
            lookahead -= 1
        if task != NONE:
            _dequeue(state, shapes, chosen, before, task)
            _start(state, shapes, row, chosen, state.tasks[task].work * subjob.scale / speed, now)
            break
        if shapes is not None:
            cluster.comparisons += 1
            chosen = trees.following(shapes.place_nodes, NONE, chosen, shapes.bounds)
        else:
            skipped = orders.skip(places, cluster, chosen, skipped)
            chosen = orders.first_in_queues(places, cluster, grades)
    if skipped != NONE:
        orders.restore_skipped(places, cluster, skipped)
    return chosen, task


@kernel
def _begin_walk(shapes: ShapeTables, cluster: int, grades: int) -> int:
    site = shapes.sites[cluster]
    site.passed = 0
    site.found_room = False
    orders.limit_to_grades(shapes.bounds, grades)
    return trees.following(shapes.place_nodes, site.ready, NONE, shapes.bounds)


@kernel
def _task_that_fits(
    state: DispatchState, shapes: ShapeTables, row: int, number: int, now: float
) -> tuple[int, int, float]:
    """Find a task of the subjob that fits the host and ends in time.

    Return the task before it in the queue, the task or NONE, and the speed at which it would run.
    """
    machine, host = state.machines[row], shapes.hosts[shapes.machines[row].host]
    subjob, demand, site = (
        state.subjobs[number],
        shapes.subjobs[number],
        shapes.sites[machine.cluster],
    )
    speed = hosts.slowest_speed(state, shapes, machine.tier, demand.shape.cpus)
    has_room = hosts.fits(demand.shape, host.available)
    site.found_room |= has_room
    if not (has_room and speed):
        hosts.note_blocked(site, number)
        if site.passed == site.promises and not site.found_room:
            orders.limit_to_room(shapes.bounds, host.available, host.available, math.inf)
        return NONE, NONE, speed

    limit = host.ends_at
    promised = hosts.is_promised(state, shapes, machine.cluster, host, now)
    if promised and host.late:
        site.idled_by_promise = True
        orders.limit_to_grades(shapes.bounds, NONE)
        return NONE, NONE, speed
    if promised and not hosts.fits(demand.shape, host.spare):
        limit = min(limit, host.opens)
    if now + state.tasks[subjob.first_task].work * subjob.scale / speed <= limit:
        return NONE, subjob.first_task, speed
    if now + state.tasks[demand.last_task].work * subjob.scale / speed <= limit:
        before = demand.last_task - 1
        while state.tasks[before].following == TAKEN:
            before -= 1
        return before, demand.last_task, speed
    if promised:
        site.idled_by_promise = True
        most_work = (host.opens * (1 + _ROUNDING) - now) * machine.speed
        orders.limit_to_room(shapes.bounds, host.available, host.spare, most_work)
    return NONE, NONE, speed


@kernel
def _reset_bookings(cluster: Any, faster: Table, now: float) -> None:
    cluster.comparisons += len(faster)
    for row in range(len(faster)):
        rival = faster[row]
        rival.booked = max(rival.free, now) if now <= rival.overdue else math.inf


@kernel
def _leave_to_faster(
    cluster: Any, faster: Table, shapes: ShapeTables | None, first: int, work: float, own_end: float
) -> bool:
    """Book the task on the faster machine that ends it first, if that is by `own_end`."""
    cluster.comparisons += len(faster)
    best, best_end = 0, math.inf
    for row in range(len(faster)):
        end = faster[row].booked + work / faster[row].speed
        if shapes is not None and end > shapes.hosts[shapes.machines[first + row].host].ends_at:
            continue
        if end < best_end:
            best, best_end = row, end
    if best_end > own_end:
        return False
    faster[best].booked = best_end
    cluster.retry_at = min(cluster.retry_at, faster[best].overdue)
    return True


@inlined_kernel
def _dequeue(
    state: DispatchState, shapes: ShapeTables | None, place: int, before: int, task: int
) -> None:
    number = state.places[place].subjob
    following = state.tasks[task].following
    if shapes is not None:
        state.tasks[task].following = TAKEN
        shapes.subjobs[number].queued -= 1
        if following == NONE:
            shapes.subjobs[number].last_task = before
    if before != NONE:
        state.tasks[before].following = following
    else:
        state.subjobs[number].first_task = following
        if following == NONE:
            orders.withdraw(state, shapes, place)


@inlined_kernel
def _start(
    state: DispatchState,
    shapes: ShapeTables | None,
    row: int,
    place: int,
    seconds: float,
    now: float,
) -> None:
    machine = state.machines[row]
    machine.grade = state.places[place].grade
    machine.free = now + seconds
    machine.overdue = now + overdue_after(seconds)
    if shapes is not None:
        demand = shapes.subjobs[state.places[place].subjob]
        hosts.allocate(state, shapes, row, demand.shape)
        count(state.clusters[machine.cluster], machine.grade, int(demand.shape.cpus))
        for other in range(demand.first_place, demand.end_place if demand.wide else 0):
            # The subjob now needs one host fewer.
            shapes.sites[state.places[other].cluster].computed = 0
    else:
        state.tiers[machine.tier].idle = heaps.pop(state.machines, row)
        count(state.clusters[machine.cluster], machine.grade, ONE)
