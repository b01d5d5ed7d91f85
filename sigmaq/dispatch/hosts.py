"""The resources that running tasks hold on hosts, and the hosts promised to blocked subjobs.

A subjob is *blocked* when its tasks do not fit a host now. A *promise* keeps other tasks from
delaying it. The package's docstring states the whole rule.
"""

import math
from typing import Any

from sigmaq.dispatch import heaps, trees
from sigmaq.dispatch.shape_tables import PROMISES, ShapeTables
from sigmaq.dispatch.state import DispatchState
from sigmaq.kernels.arrays import NONE
from sigmaq.kernels.compiling import kernel


@kernel
def fits(shape: Any, room: Any) -> bool:
    return bool(shape.cpus <= room.cpus and shape.memory <= room.memory and shape.gpus <= room.gpus)


@kernel
def _add(amounts: Any, other: Any, times: float) -> None:
    amounts.cpus += times * other.cpus
    amounts.memory += times * other.memory
    amounts.gpus += times * other.gpus


@kernel
def slowest_speed(state: DispatchState, shapes: ShapeTables, tier: int, cpus: float) -> float:
    """Return the lowest speed among a host's next `cpus` idle machines, or 0 for too few."""
    while tier != NONE:
        cpus -= shapes.tiers[tier].idle
        if cpus <= 0:
            return float(state.machines[state.tiers[tier].first_machine].speed)
        tier = shapes.tiers[tier].slower
    return 0.0


@kernel
def allocate(state: DispatchState, shapes: ShapeTables, row: int, shape: Any) -> None:
    """Give a task all its resources, starting with the idle machine in this row."""
    machines, first = state.machines, state.machines[row]
    tier, last = first.tier, row
    for _ in range(int(shape.cpus)):
        while state.tiers[tier].idle == NONE:
            tier = shapes.tiers[tier].slower
        next_machine = state.tiers[tier].idle
        state.tiers[tier].idle = heaps.pop(machines, next_machine)
        shapes.tiers[tier].idle -= 1
        machines[next_machine].grade = first.grade
        machines[next_machine].free = first.free
        machines[next_machine].overdue = first.overdue
        shapes.machines[last].next_machine = next_machine
        last = next_machine
    shapes.machines[last].next_machine = NONE
    allocation = shapes.machines[row]
    allocation.shape.cpus = shape.cpus
    allocation.shape.memory = shape.memory
    allocation.shape.gpus = shape.gpus
    shapes.hosts[allocation.host].available.cpus -= shape.cpus
    shapes.sites[first.cluster].idle -= int(shape.cpus)
    note_running(state, shapes, row)


@kernel
def note_running(state: DispatchState, shapes: ShapeTables, row: int) -> None:
    """Record the memory, GPUs and expected end of the task whose first machine is `row`."""
    allocation, site = shapes.machines[row], shapes.sites[state.machines[row].cluster]
    host = shapes.hosts[allocation.host]
    host.available.memory -= allocation.shape.memory
    host.available.gpus -= allocation.shape.gpus
    site.computed = 0
    if site.any_wide:
        host.running = trees.add(shapes.machine_nodes, host.running, row, state.machines[row].free)


@kernel
def release(state: DispatchState, shapes: ShapeTables, row: int) -> None:
    """Free the resources of the task whose first machine is `row`."""
    allocation, site = shapes.machines[row], shapes.sites[state.machines[row].cluster]
    host = shapes.hosts[allocation.host]
    _add(host.available, allocation.shape, 1.0)
    host.full_in_version = NONE
    site.idle += int(allocation.shape.cpus)
    site.computed = 0
    if state.machines[row].grade:  # The task's grade may now be under its cap, for every host.
        site.version += 1
    if site.any_wide:
        host.running = trees.remove(shapes.machine_nodes, host.running, row)


@kernel
def note_blocked(site: Any, subjob: int) -> None:
    if site.passed < site.promises:
        if site.blocked[site.passed] != subjob:
            site.blocked[site.passed] = subjob
            site.computed = min(site.computed, site.passed)
        site.passed += 1


@kernel
def is_promised(
    state: DispatchState, shapes: ShapeTables, cluster: int, host: Any, now: float
) -> bool:
    """Return whether the host is promised to a blocked subjob that this walk has passed."""
    site = shapes.sites[cluster]
    if site.computed_at != now:
        site.computed = 0
        site.computed_at = now
    for index in range(site.passed):
        if index == site.computed:
            _promise(state, shapes, cluster, index, now)
            site.computed += 1
        if host.promised_to == index:
            return True
    return False


@kernel
def _promise(
    state: DispatchState, shapes: ShapeTables, cluster: int, index: int, now: float
) -> None:
    """Promise a blocked subjob the hosts that should have room soonest, one for each task."""
    site, hosts = shapes.sites[cluster], shapes.hosts
    demand, subjob = shapes.subjobs[site.blocked[index]], state.subjobs[site.blocked[index]]
    longest = state.tasks[subjob.first_task].work * subjob.scale
    soonest = NONE
    for row in range(site.end_host - 1, site.first_host - 1, -1):
        host = hosts[row]
        if index and host.promised_to < index:
            continue
        host.promised_to = PROMISES
        if fits(demand.shape, host.capacity):
            state.clusters[cluster].comparisons += _find_opening(
                state, shapes, host, demand.shape, now
            )
            if host.opens + longest <= host.ends_at:
                soonest = heaps.push(hosts, soonest, row, host.opens)
    wanted = demand.queued
    while wanted and soonest != NONE:
        hosts[soonest].promised_to = index
        wanted -= 0 if hosts[soonest].late else 1
        soonest = heaps.pop(hosts, soonest)


@kernel
def _find_opening(
    state: DispatchState, shapes: ShapeTables, host: Any, shape: Any, now: float
) -> int:
    """Set the host's `opens`, `spare` and `late` for this shape. Return the steps spent."""
    spare = host.spare
    spare.cpus = host.available.cpus
    spare.memory = host.available.memory
    spare.gpus = host.available.gpus
    host.opens = now
    overdue, steps = math.inf, 1
    row = trees.following(shapes.machine_nodes, host.running, NONE, shapes.unbounded)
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
        _add(spare, shapes.machines[row].shape, 1.0)
        row = trees.following(shapes.machine_nodes, host.running, row, shapes.unbounded)
        steps += 1
    _add(spare, shape, -1.0)
    host.late = now > overdue
    return steps
