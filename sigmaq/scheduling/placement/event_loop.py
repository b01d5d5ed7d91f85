"""Event loops that run the dispatch rule in virtual time.

`dispatching.py` prepares their tables.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.dispatch import claiming, heaps, hosts, orders, rule
from sigmaq.dispatch.shape_tables import ShapeTables
from sigmaq.dispatch.state import GRADES, DispatchState, Table
from sigmaq.kernels.arrays import NONE, ONE, ZERO, Floats, Ints
from sigmaq.kernels.compiling import inlined_kernel, kernel
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.timetable import Assignment, Timetable


class Waits(NamedTuple):
    """The progress of each job's dependencies, and scratch space for `run_all_clusters`."""

    first_edge: Ints  # This and `child` are as in `Graph`.
    child: Ints
    parents: Ints  # Each job has this many parents whose ends are not known yet.
    tasks: Ints  # Each job has this many tasks that have not started.
    opens: Floats  # This is the latest known end among each job's parents.
    stack: Ints  # These jobs have an end that has yet to be passed to their children.
    changed: Ints  # These clusters have had an event at the current time.
    has_changed: NDArray[np.bool_]  # Each cluster is marked here while it is in `changed`.


@kernel
def run_each_cluster(
    state: DispatchState,
    instance: Instance,
    members: Ints,
    first_member: Ints,
    lapses_in: float,
    comparisons: int,
    out: Timetable,
) -> None:
    """Run one cluster after another. The caps are lifted after `lapses_in`.

    Once a cluster has made so many `comparisons`, it leaves nothing to faster machines and makes
    no promises.
    """
    machines, places = state.machines, state.places
    for number in range(len(state.clusters)):
        cluster = state.clusters[number]
        running = unreleased = NONE  # Both are heaps, ordered by time.
        for row in range(instance.first_machine[number], instance.first_machine[number + 1]):
            rule.count(cluster, machines[row].grade, ONE)
            running = heaps.push(machines, running, row, machines[row].free)
        for row in members[first_member[number] : first_member[number + 1]]:
            if not state.subjobs[row].ready:
                unreleased = heaps.push(places, unreleased, row, instance.release[row])
        now = 0.0
        while cluster.waiting:
            while heaps.least(machines, running) <= now:
                row, running = running, heaps.pop(machines, running)
                rule.make_idle(state, None, row)
            while heaps.least(places, unreleased) <= now:
                row, unreleased = unreleased, heaps.pop(places, unreleased)
                orders.make_ready(state, None, row)
            _lift_limits(cluster, len(machines), now >= lapses_in, comparisons)
            for start in range(claiming.claim_in_cluster(state, number, now, ZERO)):
                job = instance.job[state.starts[start, 1]]
                running = _run(machines, running, state.starts, start, job, now, out)
            lapse = lapses_in if now < lapses_in else math.inf
            now = min(heaps.least(machines, running), heaps.least(places, unreleased), lapse)


@kernel
def run_all_clusters(
    state: DispatchState,
    shapes: ShapeTables | None,
    instance: Instance,
    waits: Waits,
    lapses_in: float,
    comparisons: int,
    out: Timetable,
    assignment: Assignment | None,
) -> None:
    """Run all clusters on one clock, as dependencies and movable tasks require.

    The arguments are as in `run_each_cluster`, but no subjob may be ready yet.
    """
    machines, places, ends = state.machines, state.places, out.completion
    running = unreleased = NONE  # Both are heaps, ordered by time.
    for row in range(len(machines)):
        rule.count(state.clusters[machines[row].cluster], machines[row].grade, ONE)
        running = heaps.push(machines, running, row, machines[row].free)
        if shapes is not None:
            hosts.note_running(state, shapes, row)
    # An extra parent lets `_unblock` start the jobs that have none.
    for job in range(len(waits.parents)):
        waits.parents[job] += 1
    for job in range(len(waits.parents)):
        unreleased = _unblock(places, shapes, unreleased, instance, waits, job, ends)
    now, lapse = 0.0, lapses_in
    while now < math.inf:
        changed = count = ZERO
        while heaps.least(machines, running) <= now:
            row, running = running, heaps.pop(machines, running)
            rule.make_idle(state, shapes, row)
            changed = _mark_changed(waits, changed, machines[row].cluster)
        while heaps.least(places, unreleased) <= now:
            subjob, unreleased = places[unreleased].subjob, heaps.pop(places, unreleased)
            orders.make_ready(state, shapes, subjob)
            first, end = orders.places_of(shapes, subjob)
            for row in range(first, end):
                changed = _mark_changed(waits, changed, places[row].cluster)
        if now >= lapse:
            lapse = math.inf
            for number in range(len(state.clusters)):
                changed = _mark_changed(waits, changed, number)
                if shapes is not None:
                    shapes.sites[number].version += 1
        for number in waits.changed[:changed]:
            waits.has_changed[number] = False
            _lift_limits(state.clusters[number], len(machines), now >= lapses_in, comparisons)
            if shapes is None:
                count = claiming.claim_in_cluster(state, number, now, count)
            elif not state.clusters[number].lookahead:
                shapes.sites[number].promises = 0
        if shapes is not None:
            count = claiming.claim_together(state, shapes, waits.changed[:changed], now)
        for start in range(count):
            job = instance.job[places[state.starts[start, 1]].subjob]
            running = _run(machines, running, state.starts, start, job, now, out)
            if shapes is not None and assignment is not None:
                _record_assignment(state, shapes, start, assignment)
            waits.tasks[job] -= 1
            if not waits.tasks[job]:
                unreleased = _unblock(places, shapes, unreleased, instance, waits, job, ends)
        now = min(heaps.least(machines, running), heaps.least(places, unreleased), lapse)


@kernel
def _unblock(
    places: Table,
    shapes: ShapeTables | None,
    unreleased: int,
    instance: Instance,
    waits: Waits,
    job: int,
    completion: Floats,
) -> int:
    """Count off one of the job's parents, and queue the subjobs that this frees.

    Once all of a job's tasks have started, its end is passed on to its children. The result is the
    new top of the heap `unreleased`.
    """
    waits.stack[0], size = job, 1
    waits.parents[job] -= 1
    while size:
        size -= 1
        job = waits.stack[size]
        if waits.parents[job] > 0:
            continue
        if waits.tasks[job]:
            for subjob in range(instance.first_subjob[job], instance.first_subjob[job + 1]):
                opens = max(instance.release[subjob], waits.opens[job])
                first_place, _ = orders.places_of(shapes, subjob)
                unreleased = heaps.push(places, unreleased, first_place, opens)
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
def _mark_changed(waits: Waits, changed: Any, cluster: int) -> Any:
    if waits.has_changed[cluster]:
        return changed
    waits.has_changed[cluster] = True
    waits.changed[changed] = cluster
    return changed + 1


@kernel
def _lift_limits(cluster: Any, machines: int, lapsed: bool, comparisons: int) -> None:
    """Lift the caps once they lapse, and stop looking ahead after too many comparisons."""
    if lapsed:
        for grade in range(GRADES):
            cluster.caps[grade] = machines
    if cluster.comparisons >= comparisons:
        cluster.lookahead = 0


@inlined_kernel
def _run(
    machines: Table, running: int, starts: Ints, start: int, job: int, now: float, out: Timetable
) -> int:
    """Record one row of `starts` in the timetable, and return the heap of running machines."""
    row, task = starts[start, 0], starts[start, 2]
    end = machines[row].free
    out.machine[task] = machines[row].number
    out.start[task] = now
    out.end[task] = end
    out.completion[job] = max(out.completion[job], end)
    return heaps.push(machines, running, row, end)


@kernel
def _record_assignment(
    state: DispatchState, shapes: ShapeTables, start: int, assignment: Assignment
) -> None:
    row, place, task = state.starts[start, 0], state.starts[start, 1], state.starts[start, 2]
    assignment.place[task] = place
    assignment.cluster[task] = state.places[place].cluster
    for slot in range(assignment.first_machine[task], assignment.first_machine[task + 1]):
        assignment.machines[slot] = state.machines[row].number
        row = shapes.machines[row].next_machine
