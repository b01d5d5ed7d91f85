"""What tasks hold on their hosts, and the promises that follow from when they should end."""

import math
from typing import Any

from sigmaq.scheduling.compiling import kernel
from sigmaq.scheduling.dispatch import heaps, trees
from sigmaq.scheduling.dispatch.fit import PROMISES, Fit
from sigmaq.scheduling.dispatch.state import NONE, Dispatch


@kernel
def fits(shape: Any, room: Any) -> bool:
    return bool(shape.cpus <= room.cpus and shape.memory <= room.memory and shape.gpus <= room.gpus)


@kernel
def _add(amounts: Any, other: Any, times: float) -> None:
    amounts.cpus += times * other.cpus
    amounts.memory += times * other.memory
    amounts.gpus += times * other.gpus


@kernel
def slowest_speed(state: Dispatch, fit: Fit, tier: int, cpus: float) -> float:
    """Of so many idle machines of a host, from this tier down; 0 if there are too few."""
    while tier != NONE:
        cpus -= fit.banks[tier].idle
        if cpus <= 0:
            return float(state.machines[state.tiers[tier].first_machine].speed)
        tier = fit.banks[tier].slower
    return 0.0


@kernel
def hold(state: Dispatch, fit: Fit, row: int, shape: Any) -> None:
    """Give the task that the first idle machine of a tier has taken the rest of its shape."""
    machines, first = state.machines, state.machines[row]
    tier, last = first.tier, row
    for _ in range(int(shape.cpus)):
        while state.tiers[tier].idle == NONE:
            tier = fit.banks[tier].slower
        fellow = state.tiers[tier].idle
        state.tiers[tier].idle = heaps.pop(machines, fellow)
        fit.banks[tier].idle -= 1
        machines[fellow].grade = first.grade
        machines[fellow].free = first.free
        machines[fellow].overdue = first.overdue
        fit.holds[last].fellow = fellow
        last = fellow
    fit.holds[last].fellow = NONE
    held = fit.holds[row]
    held.shape.cpus = shape.cpus
    held.shape.memory = shape.memory
    held.shape.gpus = shape.gpus
    fit.hosts[held.host].room.cpus -= shape.cpus
    fit.sites[first.cluster].idle -= int(shape.cpus)
    note_running(state, fit, row)


@kernel
def note_running(state: Dispatch, fit: Fit, row: int) -> None:
    """A task has this as its first machine. Its machines are out of the host's room already."""
    held, site = fit.holds[row], fit.sites[state.machines[row].cluster]
    host = fit.hosts[held.host]
    host.room.memory -= held.shape.memory
    host.room.gpus -= held.shape.gpus
    site.kept = 0
    if site.any_wide:
        host.running = trees.add(fit.ending, host.running, row, state.machines[row].free)


@kernel
def release(state: Dispatch, fit: Fit, row: int) -> None:
    """The task that has this as its first machine has ended."""
    held, site = fit.holds[row], fit.sites[state.machines[row].cluster]
    host = fit.hosts[held.host]
    _add(host.room, held.shape, 1.0)
    host.stuck = NONE
    site.idle += int(held.shape.cpus)
    site.kept = 0
    if state.machines[row].grade:  # which may open a grade to every host
        site.version += 1
    if site.any_wide:
        host.running = trees.remove(fit.ending, host.running, row)


@kernel
def note_blocked(site: Any, subjob: int) -> None:
    if site.passed < site.promises:
        if site.blocked[site.passed] != subjob:
            site.blocked[site.passed] = subjob
            site.kept = min(site.kept, site.passed)
        site.passed += 1


@kernel
def is_promised(state: Dispatch, fit: Fit, cluster: int, host: Any, now: float) -> bool:
    """To a subjob that this walk has passed. Walks share the work, until something changes."""
    site = fit.sites[cluster]
    if site.kept_at != now:
        site.kept = 0
        site.kept_at = now
    for turn in range(site.passed):
        if turn == site.kept:
            _promise(state, fit, cluster, turn, now)
            site.kept += 1
        if host.turn == turn:
            return True
    return False


@kernel
def _promise(state: Dispatch, fit: Fit, cluster: int, turn: int, now: float) -> None:
    site, hosts = fit.sites[cluster], fit.hosts
    need, subjob = fit.needs[site.blocked[turn]], state.subjobs[site.blocked[turn]]
    longest = state.tasks[subjob.first_task].work * subjob.scale
    soonest = NONE
    for row in range(site.end_host - 1, site.first_host - 1, -1):
        host = hosts[row]
        if turn and host.turn < turn:
            continue
        host.turn = PROMISES
        if fits(need.shape, host.capacity):
            state.clusters[cluster].comparisons += _find_opening(state, fit, host, need.shape, now)
            if host.opens + longest <= host.ends_at:
                soonest = heaps.push(hosts, soonest, row, host.opens)
    wanted = need.queued
    while wanted and soonest != NONE:
        hosts[soonest].turn = turn
        wanted -= 0 if hosts[soonest].late else 1
        soonest = heaps.pop(hosts, soonest)


@kernel
def _find_opening(state: Dispatch, fit: Fit, host: Any, shape: Any, now: float) -> int:
    """Work out when the host should have room, and what it would have to spare. Returns steps."""
    spare = host.spare
    spare.cpus = host.room.cpus
    spare.memory = host.room.memory
    spare.gpus = host.room.gpus
    host.opens = now
    overdue, steps = math.inf, 1
    row = trees.following(fit.ending, host.running, NONE, fit.unbounded)
    needed_until = -math.inf
    while row != NONE:
        machine = state.machines[row]
        if not fits(shape, spare):
            needed_until = machine.free
            host.opens = max(machine.free, now)
        if machine.free > host.opens:
            break
        if machine.free <= needed_until:
            overdue = min(overdue, machine.overdue)
        _add(spare, fit.holds[row].shape, 1.0)
        row = trees.following(fit.ending, host.running, row, fit.unbounded)
        steps += 1
    _add(spare, shape, -1.0)
    host.late = now > overdue
    return steps
