"""The rule in virtual time, with every task as long as its estimate. `playing` prepares it."""

import math
from typing import Any

from sigmaq.scheduling.compiling import inlined_kernel, kernel
from sigmaq.scheduling.dispatch import heaps, orders, room, rule, serving
from sigmaq.scheduling.dispatch.fit import Fit
from sigmaq.scheduling.dispatch.state import GRADES, NONE, ONE, ZERO, Dispatch, Table, Waits
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.timetable import Seats, Timetable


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
    """Run one cluster after another. The caps are lifted after `lapses_in`.

    Once a cluster has made so many `comparisons`, it leaves nothing to faster machines and makes
    no promises.
    """
    machines, places = state.machines, state.places
    for number in range(len(state.clusters)):
        cluster = state.clusters[number]
        running = unreleased = NONE  # heaps, by time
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
            _relax(cluster, len(machines), now >= lapses_in, comparisons)
            for start in range(serving.serve(state, number, now, ZERO)):
                job = instance.job[state.starts[start, 1]]
                running = _run(machines, running, state.starts, start, job, now, out)
            lapse = lapses_in if now < lapses_in else math.inf
            now = min(heaps.least(machines, running), heaps.least(places, unreleased), lapse)


@kernel
def play_together(
    state: Dispatch,
    fit: Fit | None,
    instance: Instance,
    waits: Waits,
    lapses_in: float,
    comparisons: int,
    out: Timetable,
    seats: Seats | None,
) -> None:
    """`play` with one clock for all clusters, which waits and movable tasks need.

    No subjob is ready yet.
    """
    machines, places, ends = state.machines, state.places, out.completion
    running = unreleased = NONE  # heaps, by time
    for row in range(len(machines)):
        rule.count(state.clusters[machines[row].cluster], machines[row].grade, ONE)
        running = heaps.push(machines, running, row, machines[row].free)
        if fit is not None:
            room.note_running(state, fit, row)
    for job in range(len(waits.parents)):  # as if all waited for one more job, which has ended
        waits.parents[job] += 1
    for job in range(len(waits.parents)):
        unreleased = _unblock(places, fit, unreleased, instance, waits, job, ends)
    now, lapse = 0.0, lapses_in
    while now < math.inf:
        awake = count = ZERO
        while heaps.least(machines, running) <= now:
            row, running = running, heaps.pop(machines, running)
            rule.make_idle(state, fit, row)
            awake = _wake(waits, awake, machines[row].cluster)
        while heaps.least(places, unreleased) <= now:
            subjob, unreleased = places[unreleased].subjob, heaps.pop(places, unreleased)
            orders.make_ready(state, fit, subjob)
            first, end = orders.places_of(fit, subjob)
            for row in range(first, end):
                awake = _wake(waits, awake, places[row].cluster)
        if now >= lapse:
            lapse = math.inf
            for number in range(len(state.clusters)):
                awake = _wake(waits, awake, number)
                if fit is not None:
                    fit.sites[number].version += 1
        for number in waits.awake[:awake]:
            waits.is_awake[number] = False
            _relax(state.clusters[number], len(machines), now >= lapses_in, comparisons)
            if fit is None:
                count = serving.serve(state, number, now, count)
            elif not state.clusters[number].lookahead:
                fit.sites[number].promises = 0
        if fit is not None:
            count = serving.serve_together(state, fit, waits.awake[:awake], now)
        for start in range(count):
            job = instance.job[places[state.starts[start, 1]].subjob]
            running = _run(machines, running, state.starts, start, job, now, out)
            if fit is not None and seats is not None:
                _seat(state, fit, start, seats)
            waits.tasks[job] -= 1
            if not waits.tasks[job]:
                unreleased = _unblock(places, fit, unreleased, instance, waits, job, ends)
        now = min(heaps.least(machines, running), heaps.least(places, unreleased), lapse)


@kernel
def _unblock(
    places: Table,
    fit: Fit | None,
    unreleased: int,
    instance: Instance,
    waits: Waits,
    job: int,
    completion: Floats,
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
            for subjob in range(instance.first_subjob[job], instance.first_subjob[job + 1]):
                opens = max(instance.release[subjob], waits.opens[job])
                first_place, _ = orders.places_of(fit, subjob)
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
    return heaps.push(machines, running, row, end)


@kernel
def _seat(state: Dispatch, fit: Fit, start: int, seats: Seats) -> None:
    row, place, task = state.starts[start, 0], state.starts[start, 1], state.starts[start, 2]
    seats.place[task] = place
    seats.cluster[task] = state.places[place].cluster
    for seat in range(seats.first_machine[task], seats.first_machine[task + 1]):
        seats.machines[seat] = state.machines[row].number
        row = fit.holds[row].fellow
