"""Each cluster's ready places, and a walk along them.

Where all is pinned and plain a walk rarely gets past the first place, so they lie in a heap for
each grade. Otherwise it may pass thousands, so they lie in one tree that skips what cannot start.
"""

import math
from typing import Any

from sigmaq.scheduling.compiling import inlined_kernel, kernel
from sigmaq.scheduling.dispatch import heaps, trees
from sigmaq.scheduling.dispatch.fit import Fit
from sigmaq.scheduling.dispatch.state import GRADES, NONE, Dispatch, Table
from sigmaq.scheduling.instance import Floats, Ints

# A place's measures in the tree. From _SHORTEST on there is one for each class of widths: the work
# of its shortest task, unless it is wider than that class.
_GRADE, _CPUS, _MEMORY, _GPUS, _SHORTEST = range(5)


@kernel
def publish(
    state: Dispatch,
    fit: Fit | None,
    sequence: Ints,
    scales: Floats,
    grades: Ints,
    first_member: Ints,
    caps: Ints,
) -> None:
    """Replace the orders of some clusters: each has a span of places, and a row of `caps`."""
    for span in range(len(caps)):
        first, end = first_member[span], first_member[span + 1]
        number = state.places[sequence[first]].cluster
        cluster = state.clusters[number]
        cluster.grades = 1
        for grade in range(GRADES):
            cluster.lanes[grade] = NONE
            cluster.caps[grade] = caps[span, grade]
        if fit is not None:
            fit.sites[number].ready = NONE
            fit.sites[number].kept = 0
        for at in range(end - 1, first - 1, -1):  # from the back, each lands on top of its heap
            insert(state, fit, sequence[at], scales[at], grades[at], float(at - first))


@inlined_kernel
def insert(
    state: Dispatch, fit: Fit | None, row: int, scale: float, grade: int, rank: float
) -> None:
    """Put a place in its cluster's order, whose ranks count from 0."""
    place = state.places[row]
    place.grade = grade
    place.rank = rank
    subjob, cluster = state.subjobs[place.subjob], state.clusters[place.cluster]
    subjob.scale = scale
    cluster.grades = max(cluster.grades, grade + 1)
    if subjob.ready:
        _enter(state, fit, row)


@inlined_kernel
def make_ready(state: Dispatch, fit: Fit | None, subjob: int) -> None:
    """Let machines take the tasks of a subjob whose places are in their orders."""
    state.subjobs[subjob].ready = True
    first, end = places_of(fit, subjob)
    for row in range(first, end):
        _enter(state, fit, row)


@inlined_kernel
def places_of(fit: Fit | None, subjob: int) -> tuple[int, int]:
    if fit is not None:
        return fit.needs[subjob].first_place, fit.needs[subjob].end_place
    return subjob, subjob + 1


@inlined_kernel
def _enter(state: Dispatch, fit: Fit | None, row: int) -> None:
    if fit is not None:
        _enter_tree(state, fit, row)
    else:
        _enter_lane(state.places, state.clusters[state.places[row].cluster], row)


@inlined_kernel
def withdraw(state: Dispatch, fit: Fit | None, row: int) -> None:
    """The walk has taken the last task at this place, so its subjob leaves every order."""
    first, end = places_of(fit, state.places[row].subjob)
    for own in range(first, end):
        place = state.places[own]
        cluster = state.clusters[place.cluster]
        cluster.waiting -= 1
        if fit is not None:
            site = fit.sites[place.cluster]
            site.ready = trees.remove(fit.ranked, site.ready, own)
        else:
            cluster.lanes[place.grade] = heaps.pop(state.places, own)


@kernel
def open_grades(cluster: Any) -> int:
    grades: int = cluster.grades
    for grade in range(1, grades):
        if cluster.busy[grade] >= cluster.caps[grade]:
            return grade
    return grades


# Heaps


@kernel
def first_in_lanes(places: Table, cluster: Any, grades: int) -> int:
    first = NONE
    for grade in range(grades):
        head = cluster.lanes[grade]
        if head != NONE and (first == NONE or places[head].rank < places[first].rank):
            first = head
    return first


@kernel
def set_aside(places: Table, cluster: Any, row: int, aside: int) -> int:
    """Move the first place of its lane to the heap `aside`, and return that."""
    cluster.lanes[places[row].grade] = heaps.pop(places, row)
    return heaps.push(places, aside, row, -places[row].rank)


@kernel
def put_back(places: Table, cluster: Any, aside: int) -> None:
    while aside != NONE:
        row, aside = aside, heaps.pop(places, aside)
        _enter_lane(places, cluster, row)


@kernel
def _enter_lane(places: Table, cluster: Any, row: int) -> None:
    place = places[row]
    cluster.lanes[place.grade] = heaps.push(places, cluster.lanes[place.grade], row, place.rank)


# Trees


@kernel
def _enter_tree(state: Dispatch, fit: Fit, row: int) -> None:
    place = state.places[row]
    need, site, own = fit.needs[place.subjob], fit.sites[place.cluster], fit.ranked[row].own
    shortest = state.tasks[need.last_task].work * state.subjobs[place.subjob].scale
    own[_GRADE] = place.grade
    own[_CPUS] = need.shape.cpus
    own[_MEMORY] = need.shape.memory
    own[_GPUS] = need.shape.gpus
    narrowest = _width_class(need.shape.cpus)
    for measure in range(_SHORTEST, trees.MEASURES):
        own[measure] = shortest if measure >= narrowest else math.inf
    site.ready = trees.add(fit.ranked, site.ready, row, place.rank)
    site.version += 1


@kernel
def look_at_grades(bounds: Floats, grades: int) -> None:
    for row in range(len(bounds)):
        for measure in range(trees.MEASURES):
            bounds[row, measure] = math.inf
        bounds[row, _GRADE] = grades - 1


@kernel
def look_within(bounds: Floats, room: Any, spare: Any, work: float) -> None:
    """Skip what fits neither in `spare`, nor in `room` with a task of at most so much work."""
    for row in range(len(bounds)):
        amounts = spare if row else room
        bounds[row, _CPUS] = min(amounts.cpus, room.cpus)
        bounds[row, _MEMORY] = min(amounts.memory, room.memory)
        bounds[row, _GPUS] = min(amounts.gpus, room.gpus)
    bounds[0, _width_class(room.cpus)] = work


@kernel
def _width_class(cpus: float) -> int:
    """The measure for widths up to the next power of two above this one."""
    measure = _SHORTEST
    while cpus >= 2 and measure < trees.MEASURES - 1:
        measure += 1
        cpus /= 2
    return measure
