"""What the dispatch rule will make of an order, if estimates hold and nothing else arrives.

This is List-LPT with a clock: the next task is the first that is released and under its caps when
a machine falls free. That is exact for equal speeds. Mixed speeds are rehearsed turn by turn; if
that is too slow, a task left to a faster machine counts as given to it at that moment.
"""

from typing import NamedTuple, cast

import numpy as np

from sigmaq.planning.rehearsal import is_worth_rehearsing, rehearse
from sigmaq.planning.reserve import Reserve
from sigmaq.scheduling.compiling import kernel
from sigmaq.scheduling.dispatch import GRADES
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.measures import Measures
from sigmaq.scheduling.placement import Timetable, list_lpt


class _Heaps(NamedTuple):
    """Binary heaps side by side: of subjobs by grade, then two more, then machines by speed."""

    first: Ints  # by heap
    size: Ints  # by heap
    key: Floats
    item: Ints


# NumPy integers, because numba would compile a function again for each plain constant passed to it.
_UNRELEASED, _GRADED, _TIERS = cast(list[int], list(GRADES + np.arange(3)))


def forecast(
    instance: Instance, measures: Measures, sequence: Ints, reserve: Reserve | None
) -> Timetable:
    if reserve is None:
        if not instance.release.any():
            return list_lpt(instance, measures, sequence)
        caps = np.full((len(instance.first_machine) - 1, GRADES), len(instance.speed))
        reserve = Reserve(np.zeros_like(sequence), caps, np.zeros_like(measures.fastest), 0.0)
    if is_worth_rehearsing(instance, measures):
        return rehearse(instance, measures, sequence, reserve)
    timetable, machines = Timetable.blank(instance), len(instance.speed)
    cells = 2 * len(sequence) + 2 * machines + len(instance.duration)
    first, size = np.empty((2, _TIERS + machines), np.int64)
    heaps = _Heaps(first, size, np.empty(cells), np.empty(cells, np.int64))
    cursor, busy = instance.first_task[:-1].copy(), np.empty(GRADES, np.int64)
    _forecast(instance, measures, sequence, reserve, timetable, heaps, cursor, busy)
    return timetable


@kernel
def _forecast(
    instance: Instance,
    measures: Measures,
    sequence: Ints,
    reserve: Reserve,
    out: Timetable,
    heaps: _Heaps,
    cursor: Ints,
    busy: Ints,
) -> None:
    first, size, key, item = heaps
    for cluster in range(len(instance.first_machine) - 1):
        last_tier = _prepare(instance, measures, sequence, reserve, cluster, heaps, busy)
        left, now = size[_UNRELEASED], 0.0
        while left:
            earliest = np.inf
            for tier in range(_TIERS, last_tier):
                earliest = min(earliest, key[first[tier]])
            now = max(now, earliest)
            while size[_UNRELEASED] and key[first[_UNRELEASED]] <= now:
                rank = _pop(heaps, _UNRELEASED)
                _push(heaps, reserve.grade[sequence[rank]], float(rank), rank)
            while size[_GRADED] and key[first[_GRADED]] <= now:
                for grade in range(_pop(heaps, _GRADED) + 1):
                    busy[grade] -= 1

            lane, capped = -1, now < reserve.lapses_in
            for grade in range(GRADES):
                if capped and grade and busy[grade] >= reserve.caps[cluster, grade]:
                    break
                if size[grade] and (lane < 0 or key[first[grade]] < key[first[lane]]):
                    lane = grade
            if lane < 0:
                now = reserve.lapses_in if capped else np.inf
                for heap in range(_UNRELEASED, _TIERS):
                    if size[heap]:
                        now = min(now, key[first[heap]])
                continue

            subjob = sequence[item[first[lane]]]
            task, best, start, end = cursor[subjob], _TIERS, np.inf, np.inf
            for tier in range(_TIERS, last_tier):
                ready = max(key[first[tier]], now)
                finish = ready + instance.duration[task] / instance.speed[item[first[tier]]]
                if finish < end:
                    best, start, end = tier, ready, finish
            machine = item[first[best]]
            _sink(heaps, best, end, machine)
            if lane and capped:
                _push(heaps, _GRADED, end, lane)
                for grade in range(lane + 1):
                    busy[grade] += 1
            out.machine[task] = machine - instance.first_machine[cluster]
            out.start[task], out.end[task] = start, end
            job = instance.job[subjob]
            out.completion[job] = max(out.completion[job], end)
            cursor[subjob] += 1
            if cursor[subjob] == instance.first_task[subjob + 1]:
                _pop(heaps, lane)
                left -= 1


@kernel
def _prepare(
    instance: Instance,
    measures: Measures,
    sequence: Ints,
    reserve: Reserve,
    cluster: int,
    heaps: _Heaps,
    busy: Ints,
) -> int:
    """Fill the heaps for one cluster, and return how many there are."""
    first, size = heaps.first, heaps.size
    begin, end = measures.first_member[cluster], measures.first_member[cluster + 1]
    for grade in range(GRADES):
        size[grade] = busy[grade] = 0
    for rank in range(begin, end):
        size[reserve.grade[sequence[rank]]] += 1
    cell = 0
    for grade in range(GRADES):
        first[grade], cell, size[grade] = cell, cell + size[grade], 0
    first[_UNRELEASED], size[_UNRELEASED] = cell, 0
    cell += end - begin
    for rank in range(begin, end):
        _push(heaps, _UNRELEASED, instance.release[sequence[rank]], rank)

    low, high = instance.first_machine[cluster], instance.first_machine[cluster + 1]
    first[_GRADED], size[_GRADED] = cell + high - low, 0
    tier, speed = _TIERS - 1, 0.0
    for rank in range(low, high):
        machine = measures.fastest[rank]
        if instance.speed[machine] != speed:
            tier, speed = tier + 1, instance.speed[machine]
            first[tier], size[tier] = cell + rank - low, 0
        _push(heaps, tier, instance.free_at[machine], machine)
        _push(heaps, _GRADED, instance.free_at[machine], reserve.running_grade[machine])
        for grade in range(reserve.running_grade[machine] + 1):
            busy[grade] += 1
    return tier + 1


@kernel
def _push(heaps: _Heaps, heap: int, key: float, item: int) -> None:
    first, node = heaps.first[heap], heaps.size[heap]
    heaps.size[heap] += 1
    while node:
        parent = first + (node - 1) // 2
        if heaps.key[parent] <= key:
            break
        heaps.key[first + node], heaps.item[first + node] = heaps.key[parent], heaps.item[parent]
        node = parent - first
    heaps.key[first + node], heaps.item[first + node] = key, item


@kernel
def _pop(heaps: _Heaps, heap: int) -> int:
    item: int = heaps.item[heaps.first[heap]]
    heaps.size[heap] -= 1
    last = heaps.first[heap] + heaps.size[heap]
    _sink(heaps, heap, heaps.key[last], heaps.item[last])
    return item


@kernel
def _sink(heaps: _Heaps, heap: int, key: float, item: int) -> None:
    """Replace the heap's least entry."""
    first, size, node = heaps.first[heap], heaps.size[heap], 0
    while 2 * node + 1 < size:
        child = first + 2 * node + 1
        if 2 * node + 2 < size and heaps.key[child + 1] < heaps.key[child]:
            child += 1
        if key <= heaps.key[child]:
            break
        heaps.key[first + node], heaps.item[first + node] = heaps.key[child], heaps.item[child]
        node = child - first
    heaps.key[first + node], heaps.item[first + node] = key, item
