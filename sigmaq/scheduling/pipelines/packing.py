"""Placing tasks in turn, each in the earliest gap that it fits, offline.

Equally fast machines form a tier, of which only the number free at each time is kept. Tasks get
their machines at the end, which wastes no gap by an early choice.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from sigmaq.scheduling.budget import PIECE, Budget
from sigmaq.scheduling.compiling import kernel
from sigmaq.scheduling.dispatch.state import NONE, new_dispatch
from sigmaq.scheduling.instance import Floats, Ints
from sigmaq.scheduling.pipelines.graph import Edges, Graph, graph_of
from sigmaq.scheduling.pipelines.problem import Pipelines
from sigmaq.scheduling.placement import Timetable

MOST_SPANS, LEAST_SPANS = 16_384, 16  # that a tier remembers; its oldest gaps are given up
ALL_SPANS = 4_000_000  # over all tiers, which bounds the memory used
LOOKS_PER_STEP = 8
_BACK = cast(int, np.int64(-1))  # numba would compile a function again for a plain constant


class BudgetSpentError(Exception):
    """The budget ran out before every task had a place."""


class _Work(NamedTuple):
    subjob: Ints  # by task
    duration: Floats  # by task
    job: Ints  # by subjob
    cluster: Ints  # by subjob
    first_tier: Ints  # by cluster
    speed: Floats  # by tier


class _Room(NamedTuple):
    """By tier: spans of time in rising order, the last of which never ends."""

    begins: Floats  # and by span
    free: Ints  # and by span: how many machines are
    size: Ints  # how many spans it has
    resume: Floats  # no task like the one in hand fits before this


class Packing(NamedTuple):
    tier: Ints  # by task
    start: Floats  # by task
    end: Floats  # by task
    completion: Floats  # by job
    opens: Floats  # by job: the latest end of a parent
    left: Ints  # by job: its tasks that have no place yet


class Packer:
    """In every list of `tasks`, a job's come after all of its parents'. Machines start idle."""

    def __init__(self, pipelines: Pipelines) -> None:
        self._instance = instance = pipelines.instance
        self._graph = graph = pipelines.graph
        self._reversed = graph_of(Edges(graph.child, graph.parent), len(graph.order))
        nothing = instance.job[:0]
        fleet = new_dispatch(
            instance.first_machine, instance.speed, nothing, instance.first_task[:1]
        )
        self._first_machine = fleet.tiers["first_machine"]
        self._numbers = fleet.machines["number"]
        self._sizes = np.bincount(fleet.machines["tier"])
        self._work = _Work(
            subjob=np.arange(len(instance.job)).repeat(np.diff(instance.first_task)),
            duration=instance.duration,
            job=instance.job,
            cluster=instance.cluster,
            first_tier=np.append(fleet.clusters["first_tier"], len(fleet.tiers)),
            speed=fleet.machines["speed"][self._first_machine],
        )
        self._first_task = instance.first_task[instance.first_subjob]  # by job
        self._tasks = np.diff(self._first_task)
        tiers = len(self._sizes)
        shape = tiers, max(min(MOST_SPANS, ALL_SPANS // tiers), LEAST_SPANS)
        self._room = _Room(
            np.empty(shape), np.empty(shape, np.int64), np.empty(tiers, np.int64), np.empty(tiers)
        )

    def tasks_of(self, jobs: Ints) -> Ints:
        """The jobs' tasks, job by job."""
        sizes = self._tasks[jobs]
        shift = self._first_task[jobs] - (sizes.cumsum() - sizes)
        tasks: Ints = np.arange(sizes.sum()) + shift.repeat(sizes)
        return tasks

    def forwards(self, tasks: Ints, budget: Budget) -> Packing:
        """Each task as early as it can go."""
        return self._pack(self._graph, tasks, self._instance.release, budget)

    def backwards(self, tasks: Ints, deadline: Floats, budget: Budget) -> Packing:
        """From the last task back, each as late as its job's deadline allows. Times are negated."""
        return self._pack(self._reversed, tasks[::-1].copy(), -deadline[self._work.job], budget)

    def timetable(self, tasks: Ints, packing: Packing) -> Timetable:
        """Give each of the tasks, which are in order of start, its tier's longest idle machine."""
        by_start = tasks[packing.tier[tasks].argsort(kind="stable")]
        tier = packing.tier[by_start]
        by_end = by_start[np.lexsort((packing.end[by_start], tier))]
        place, size = np.arange(len(tasks)), self._sizes[tier]
        turn = place - tier.searchsorted(tier)
        before, timetable = np.empty_like(tasks), Timetable.blank(self._instance)
        before[by_start] = np.where(turn < size, NONE, by_end[np.maximum(place - size, 0)])
        timetable.machine[by_start] = self._numbers[self._first_machine[tier] + turn % size]
        packing = packing._replace(opens=np.zeros(len(self._tasks)), left=self._tasks.copy())
        release = self._instance.release
        _line_up(self._work, self._graph, tasks, release, before, packing, timetable)
        return timetable

    def _pack(self, graph: Graph, tasks: Ints, release: Floats, budget: Budget) -> Packing:
        room, count, jobs = self._room, len(tasks), len(self._tasks)
        room.begins[:, 0] = -np.inf
        room.free[:, 0] = self._sizes
        room.size[:] = 1
        packing = Packing(
            tier=np.empty(count, np.int64),
            start=np.empty(count),
            end=np.empty(count),
            completion=np.full(jobs, -np.inf),
            opens=np.full(jobs, -np.inf),
            left=self._tasks.copy(),
        )
        done = 0
        while done < count:
            if budget.exhausted:
                raise BudgetSpentError
            done, looks = _pack(self._work, graph, tasks, release, done, room, packing)
            budget.spend(looks // LOOKS_PER_STEP)
        return packing


@kernel
def _pack(
    work: _Work, graph: Graph, tasks: Ints, release: Floats, done: int, room: _Room, out: Packing
) -> tuple[int, int]:
    """Go on for a piece of work, and return how many tasks are done and the spans looked at."""
    looks = 0
    while done < len(tasks) and looks < LOOKS_PER_STEP * PIECE:
        subjob, duration = work.subjob[tasks[done]], work.duration[tasks[done]]
        job, cluster, last = work.job[subjob], work.cluster[subjob], done + 1
        while (
            last < len(tasks)
            and work.subjob[tasks[last]] == subjob
            and work.duration[tasks[last]] == duration
        ):
            last += 1
        for tier in range(work.first_tier[cluster], work.first_tier[cluster + 1]):
            room.resume[tier] = max(release[subjob], out.opens[job])
        out.left[job] -= last - done
        while done < last:
            best = first = count = NONE
            start = end = math.inf
            for tier in range(work.first_tier[cluster], work.first_tier[cluster + 1]):
                length = duration / work.speed[tier]
                span, free, seen = _find(room, tier, length)
                looks += seen
                if room.resume[tier] + length < end:
                    best, first, count = tier, span, min(free, last - done)
                    start, end = room.resume[tier], room.resume[tier] + length
            held = end if end > start else np.nextafter(start, math.inf)  # it needs a machine too
            looks += _occupy(room, best, first, start, held, count) + 4 * count
            for task in tasks[done : done + count]:
                out.tier[task], out.start[task], out.end[task] = best, start, held
            out.completion[job] = max(out.completion[job], end)
            done += count
        if not out.left[job]:
            _pass_on(graph, job, out.completion[job], out.opens)
    return done, looks


@kernel
def _find(room: _Room, tier: int, length: float) -> tuple[int, int, int]:
    """Move `resume` to the first gap so long. Returns its first span, its machines and the cost."""
    begins, free, size = room.begins[tier], room.free[tier], room.size[tier]
    start = max(room.resume[tier], begins[0])
    first, high = 0, size
    while first + 1 < high:
        middle = (first + high) // 2
        if begins[middle] <= start:
            first = middle
        else:
            high = middle
    span, least = first, free[first]
    while not least or (span + 1 < size and begins[span + 1] < start + length):
        span += 1
        if not least:
            first, start, least = span, begins[span], free[span]
        least = min(least, free[span])
    room.resume[tier] = start
    return first, least, 40 + span - high


@kernel
def _occupy(room: _Room, tier: int, first: int, start: float, end: float, count: int) -> int:
    """Take so many machines from `start`, which is in the span `first`. Returns the cost."""
    begins, free, size = room.begins[tier], room.free[tier], int(room.size[tier])
    after = first + 1  # the first span that is left whole
    while after < size and begins[after] < end:
        after += 1
    head = int(begins[first] < start)
    tail = int(after == size or begins[after] > end)
    if head + tail:
        _shift(begins, free, after - tail, size, head + tail)
    if tail:
        begins[after + head] = end
    if head:
        _shift(begins, free, first, after, head)
        begins[first + head] = start
    for span in range(first + head, after + head):
        free[span] -= count
    size += head + tail
    first += head
    if first and free[first] == free[first - 1]:
        _shift(begins, free, first + 1, size, _BACK)
        size -= 1
    if size + 2 > len(begins):
        _shift(begins, free, size // 2, size, -(size // 2))
        size -= size // 2
    room.size[tier] = size
    return after - first + abs(size - after) // 2


@kernel
def _shift(begins: Floats, free: Ints, first: int, end: int, by: int) -> None:
    # Unsigned indices need no check for wrapping round.
    for step in range(end - first):
        span = end - 1 - step if by > 0 else first + step
        begins[np.uint64(span + by)] = begins[np.uint64(span)]
        free[np.uint64(span + by)] = free[np.uint64(span)]


@kernel
def _pass_on(graph: Graph, job: int, end: float, opens: Floats) -> None:
    for edge in range(graph.first_edge[job], graph.first_edge[job + 1]):
        opens[graph.child[edge]] = max(opens[graph.child[edge]], end)


@kernel
def _line_up(
    work: _Work,
    graph: Graph,
    tasks: Ints,
    release: Floats,
    before: Ints,
    packing: Packing,
    out: Timetable,
) -> None:
    """Start each task as soon as it is ready and the one `before` it on its machine has ended."""
    for task in tasks:
        subjob = work.subjob[task]
        job = work.job[subjob]
        start = max(release[subjob], packing.opens[job])
        if before[task] != NONE:
            out.machine[task] = out.machine[before[task]]
            start = max(start, out.end[before[task]])
        out.start[task] = start
        out.end[task] = start + work.duration[task] / work.speed[packing.tier[task]]
        out.completion[job] = max(out.completion[job], out.end[task])
        packing.left[job] -= 1
        if not packing.left[job]:
            _pass_on(graph, job, out.completion[job], packing.opens)
