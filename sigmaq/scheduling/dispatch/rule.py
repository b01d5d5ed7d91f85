"""One machine's claim, compiled. The simulator calls it event by event, and a forecast plays it."""

import math
from typing import Any, TypeVar

from numba.extending import register_jitable

from sigmaq.scheduling.compiling import inlined_kernel, kernel
from sigmaq.scheduling.dispatch import heaps, orders, room, trees
from sigmaq.scheduling.dispatch.fit import Fit
from sigmaq.scheduling.dispatch.state import NONE, ONE, TAKEN, Dispatch, Table
from sigmaq.scheduling.instance import Floats

GRACE_SECONDS, GRACE_SHARE = 0.05, 0.1
_ROUNDING = 1e-12  # the tree's bounds must let through all that the rule would

Seconds = TypeVar("Seconds", float, Floats)


@register_jitable  # type: ignore[untyped-decorator]
def overdue_after(estimate: Seconds) -> Seconds:
    return estimate * (1 + GRACE_SHARE) + GRACE_SECONDS


@inlined_kernel
def make_idle(state: Dispatch, fit: Fit | None, row: int) -> None:
    """The task that has this as its first machine has ended. The lowest number claims first."""
    if fit is not None:
        room.release(state, fit, row)
    while row != NONE:
        machine = state.machines[row]
        count(state.clusters[machine.cluster], machine.grade, -ONE)
        machine.grade = 0
        machine.free = 0.0
        machine.overdue = math.inf
        tier = state.tiers[machine.tier]
        tier.idle = heaps.push(state.machines, tier.idle, row, 0.0)
        if fit is not None:
            fit.banks[machine.tier].idle += 1
            row = fit.holds[row].fellow
        else:
            row = NONE


@kernel
def count(cluster: Any, grade: int, machines: int) -> None:
    for lower in range(1, grade + 1):
        cluster.busy[lower] += machines


@inlined_kernel
def claim(state: Dispatch, fit: Fit | None, tier: int, now: float) -> tuple[int, int]:
    """The place and the task that a tier's first idle machine takes, or NONE for both."""
    row, places = state.tiers[tier].idle, state.places
    machine = state.machines[row]
    cluster = state.clusters[machine.cluster]
    cluster.retry_at = math.inf
    fastest = state.tiers[cluster.first_tier].first_machine
    faster = state.machines[fastest : state.tiers[tier].end_faster]
    patience = cluster.lookahead if len(faster) else 0
    grades = orders.open_grades(cluster)
    aside = task = NONE  # `aside` is a heap of the places that were left whole
    if fit is not None:
        chosen = _begin_walk(fit, machine.cluster, grades)
    else:
        chosen = orders.first_in_lanes(places, cluster, grades)
    if patience and chosen != NONE:
        _line_up(cluster, faster, now)
    while chosen != NONE:
        number = places[chosen].subjob
        subjob = state.subjobs[number]
        before, task, speed = NONE, subjob.first_task, machine.speed
        if fit is not None:
            before, task, speed = _fitting(state, fit, row, number, now)
            if task != subjob.first_task or fit.needs[number].wide:
                patience = 0
        while task != NONE and patience:
            work = state.tasks[task].work * subjob.scale
            if not _leave_to_faster(cluster, faster, fit, fastest, work, now + work / speed):
                break
            before, task = task, state.tasks[task].following
            patience -= 1
        if task != NONE:
            _dequeue(state, fit, chosen, before, task)
            _start(state, fit, row, chosen, state.tasks[task].work * subjob.scale / speed, now)
            break
        if fit is not None:
            cluster.comparisons += 1
            chosen = trees.following(fit.ranked, NONE, chosen, fit.bounds)
        else:
            aside = orders.set_aside(places, cluster, chosen, aside)
            chosen = orders.first_in_lanes(places, cluster, grades)
    if aside != NONE:
        orders.put_back(places, cluster, aside)
    return chosen, task


@kernel
def _begin_walk(fit: Fit, cluster: int, grades: int) -> int:
    site = fit.sites[cluster]
    site.passed = 0
    site.found_room = False
    orders.look_at_grades(fit.bounds, grades)
    return trees.following(fit.ranked, site.ready, NONE, fit.bounds)


@kernel
def _fitting(
    state: Dispatch, fit: Fit, row: int, number: int, now: float
) -> tuple[int, int, float]:
    """The subjob's task that has room and ends in time, if any; the one before; and its speed."""
    machine, host = state.machines[row], fit.hosts[fit.holds[row].host]
    subjob, need, site = state.subjobs[number], fit.needs[number], fit.sites[machine.cluster]
    speed = room.slowest_speed(state, fit, machine.tier, need.shape.cpus)
    has_room = room.fits(need.shape, host.room)
    site.found_room |= has_room
    if not (has_room and speed):
        room.note_blocked(site, number)
        if site.passed == site.promises and not site.found_room:
            orders.look_within(fit.bounds, host.room, host.room, math.inf)
        return NONE, NONE, speed

    limit = host.ends_at
    promised = room.is_promised(state, fit, machine.cluster, host, now)
    if promised and host.late:
        site.held = True
        orders.look_at_grades(fit.bounds, NONE)
        return NONE, NONE, speed
    if promised and not room.fits(need.shape, host.spare):
        limit = min(limit, host.opens)
    if now + state.tasks[subjob.first_task].work * subjob.scale / speed <= limit:
        return NONE, subjob.first_task, speed
    if now + state.tasks[need.last_task].work * subjob.scale / speed <= limit:
        before = need.last_task - 1
        while state.tasks[before].following == TAKEN:
            before -= 1
        return before, need.last_task, speed
    if promised:
        site.held = True
        most_work = (host.opens * (1 + _ROUNDING) - now) * machine.speed
        orders.look_within(fit.bounds, host.room, host.spare, most_work)
    return NONE, NONE, speed


@kernel
def _line_up(cluster: Any, faster: Table, now: float) -> None:
    cluster.comparisons += len(faster)
    for row in range(len(faster)):
        rival = faster[row]
        rival.booked = max(rival.free, now) if now <= rival.overdue else math.inf


@kernel
def _leave_to_faster(
    cluster: Any, faster: Table, fit: Fit | None, first: int, work: float, own_end: float
) -> bool:
    """Count the task against the machine that ends it first, unless that is after `own_end`."""
    cluster.comparisons += len(faster)
    best, best_end = 0, math.inf
    for row in range(len(faster)):
        end = faster[row].booked + work / faster[row].speed
        if fit is not None and end > fit.hosts[fit.holds[first + row].host].ends_at:
            continue
        if end < best_end:
            best, best_end = row, end
    if best_end > own_end:
        return False
    faster[best].booked = best_end
    cluster.retry_at = min(cluster.retry_at, faster[best].overdue)
    return True


@inlined_kernel
def _dequeue(state: Dispatch, fit: Fit | None, place: int, before: int, task: int) -> None:
    number = state.places[place].subjob
    following = state.tasks[task].following
    if fit is not None:
        state.tasks[task].following = TAKEN
        fit.needs[number].queued -= 1
        if following == NONE:
            fit.needs[number].last_task = before
    if before != NONE:
        state.tasks[before].following = following
    else:
        state.subjobs[number].first_task = following
        if following == NONE:
            orders.withdraw(state, fit, place)


@inlined_kernel
def _start(
    state: Dispatch, fit: Fit | None, row: int, place: int, seconds: float, now: float
) -> None:
    machine = state.machines[row]
    machine.grade = state.places[place].grade
    machine.free = now + seconds
    machine.overdue = now + overdue_after(seconds)
    if fit is not None:
        need = fit.needs[state.places[place].subjob]
        room.hold(state, fit, row, need.shape)
        count(state.clusters[machine.cluster], machine.grade, int(need.shape.cpus))
        for other in range(need.first_place, need.end_place if need.wide else 0):
            fit.sites[state.places[other].cluster].kept = 0  # it wants one host fewer
    else:
        state.tiers[machine.tier].idle = heaps.pop(state.machines, row)
        count(state.clusters[machine.cluster], machine.grade, ONE)
