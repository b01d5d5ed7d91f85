"""Each cluster's ready places, stored so that a claim can walk along them in order.

A *place* is a subjob's entry in one cluster's order. If no task is movable or wide, a walk rarely
gets past the first place, so each grade has a heap. Otherwise a walk may pass thousands, so all
places are in one tree that skips those that cannot start.
"""

import math
from typing import Any

from sigmaq.dispatch import heaps, trees
from sigmaq.dispatch.shape_tables import ShapeTables
from sigmaq.dispatch.state import GRADES, DispatchState, Table
from sigmaq.kernels.arrays import NONE, Floats, Ints
from sigmaq.kernels.compiling import inlined_kernel, kernel

# These index a place's measures in the tree. From _SHORTEST on, each class of widths has one
# measure: the work of the place's shortest task, or infinity if the task is wider than the class.
_GRADE, _CPUS, _MEMORY, _GPUS, _SHORTEST = range(5)


@kernel
def publish(
    state: DispatchState,
    shapes: ShapeTables | None,
    sequence: Ints,
    scales: Floats,
    grades: Ints,
    first_member: Ints,
    caps: Ints,
) -> None:
    """Replace the orders of some clusters. Each has a span of `sequence` and a row of `caps`."""
    for span in range(len(caps)):
        first, end = first_member[span], first_member[span + 1]
        number = state.places[sequence[first]].cluster
        cluster = state.clusters[number]
        cluster.grades = 1
        for grade in range(GRADES):
            cluster.queues[grade] = NONE
            cluster.caps[grade] = caps[span, grade]
        if shapes is not None:
            shapes.sites[number].ready = NONE
            shapes.sites[number].computed = 0
        # Going from the back puts each place on top of its heap at once.
        for at in range(end - 1, first - 1, -1):
            insert(state, shapes, sequence[at], scales[at], grades[at], float(at - first))


@inlined_kernel
def insert(
    state: DispatchState,
    shapes: ShapeTables | None,
    row: int,
    scale: float,
    grade: int,
    rank: float,
) -> None:
    """Put a place in its cluster's order, whose ranks count from 0."""
    place = state.places[row]
    place.grade = grade
    place.rank = rank
    subjob, cluster = state.subjobs[place.subjob], state.clusters[place.cluster]
    subjob.scale = scale
    cluster.grades = max(cluster.grades, grade + 1)
    if subjob.ready:
        _enter(state, shapes, row)


@inlined_kernel
def make_ready(state: DispatchState, shapes: ShapeTables | None, subjob: int) -> None:
    """Let machines take the tasks of a subjob whose places are in their orders."""
    state.subjobs[subjob].ready = True
    first, end = places_of(shapes, subjob)
    for row in range(first, end):
        _enter(state, shapes, row)


@inlined_kernel
def places_of(shapes: ShapeTables | None, subjob: int) -> tuple[int, int]:
    if shapes is not None:
        return shapes.subjobs[subjob].first_place, shapes.subjobs[subjob].end_place
    return subjob, subjob + 1


@inlined_kernel
def _enter(state: DispatchState, shapes: ShapeTables | None, row: int) -> None:
    if shapes is not None:
        _enter_tree(state, shapes, row)
    else:
        _enter_queue(state.places, state.clusters[state.places[row].cluster], row)


@inlined_kernel
def withdraw(state: DispatchState, shapes: ShapeTables | None, row: int) -> None:
    """Remove this place's subjob from every order, as its last task has been taken."""
    first, end = places_of(shapes, state.places[row].subjob)
    for own in range(first, end):
        place = state.places[own]
        cluster = state.clusters[place.cluster]
        cluster.waiting -= 1
        if shapes is not None:
            site = shapes.sites[place.cluster]
            site.ready = trees.remove(shapes.place_nodes, site.ready, own)
        else:
            cluster.queues[place.grade] = heaps.pop(state.places, own)


@kernel
def open_grades(cluster: Any) -> int:
    """Return how many grades, counting from 0, are below their caps."""
    grades: int = cluster.grades
    for grade in range(1, grades):
        if cluster.busy[grade] >= cluster.caps[grade]:
            return grade
    return grades


# The next functions serve the heaps.


@kernel
def first_in_queues(places: Table, cluster: Any, grades: int) -> int:
    first = NONE
    for grade in range(grades):
        head = cluster.queues[grade]
        if head != NONE and (first == NONE or places[head].rank < places[first].rank):
            first = head
    return first


@kernel
def skip(places: Table, cluster: Any, row: int, skipped: int) -> int:
    """Move the first place of its queue to the heap `skipped`, and return that heap's top."""
    cluster.queues[places[row].grade] = heaps.pop(places, row)
    return heaps.push(places, skipped, row, -places[row].rank)


@kernel
def restore_skipped(places: Table, cluster: Any, skipped: int) -> None:
    while skipped != NONE:
        row, skipped = skipped, heaps.pop(places, skipped)
        _enter_queue(places, cluster, row)


@kernel
def _enter_queue(places: Table, cluster: Any, row: int) -> None:
    place = places[row]
    cluster.queues[place.grade] = heaps.push(places, cluster.queues[place.grade], row, place.rank)


# The remaining functions serve the tree.


@kernel
def _enter_tree(state: DispatchState, shapes: ShapeTables, row: int) -> None:
    place = state.places[row]
    demand, site, own = (
        shapes.subjobs[place.subjob],
        shapes.sites[place.cluster],
        shapes.place_nodes[row].own,
    )
    shortest = state.tasks[demand.last_task].work * state.subjobs[place.subjob].scale
    own[_GRADE] = place.grade
    own[_CPUS] = demand.shape.cpus
    own[_MEMORY] = demand.shape.memory
    own[_GPUS] = demand.shape.gpus
    narrowest = _width_class(demand.shape.cpus)
    for measure in range(_SHORTEST, trees.MEASURES):
        own[measure] = shortest if measure >= narrowest else math.inf
    site.ready = trees.add(shapes.place_nodes, site.ready, row, place.rank)
    site.version += 1


@kernel
def limit_to_grades(bounds: Floats, grades: int) -> None:
    """Make the walk skip every place whose grade is `grades` or above."""
    for row in range(len(bounds)):
        for measure in range(trees.MEASURES):
            bounds[row, measure] = math.inf
        bounds[row, _GRADE] = grades - 1


@kernel
def limit_to_room(bounds: Floats, room: Any, spare: Any, work: float) -> None:
    """Skip places that fit neither `spare`, nor `room` with a task of at most `work`."""
    for row in range(len(bounds)):
        amounts = spare if row else room
        bounds[row, _CPUS] = min(amounts.cpus, room.cpus)
        bounds[row, _MEMORY] = min(amounts.memory, room.memory)
        bounds[row, _GPUS] = min(amounts.gpus, room.gpus)
    bounds[0, _width_class(room.cpus)] = work


@kernel
def _width_class(cpus: float) -> int:
    """Return the index of the measure for widths below the next power of two."""
    measure = _SHORTEST
    while cpus >= 2 and measure < trees.MEASURES - 1:
        measure += 1
        cpus /= 2
    return measure
