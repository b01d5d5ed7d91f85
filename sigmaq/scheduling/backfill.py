"""List-LPT that also uses the idle gaps which release times leave behind."""

from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.budget import PIECE, Budget
from sigmaq.scheduling.compiling import kernel
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.measures import Measures
from sigmaq.scheduling.timetable import Timetable

_FIRST_ROOM = 2  # gaps for each machine, until it needs more


class _Gaps(NamedTuple):
    """Each machine's idle spans, in time order. The last of them never closes."""

    first: Ints  # by machine
    size: Ints  # by machine
    room: Ints  # by machine: how many gaps fit before they must move
    cursor: Ints  # by machine: its first gap that is open at the current subjob's release
    opens: Floats  # by gap
    closes: Floats  # by gap
    unused: Ints  # one number: the first gap that no machine owns


def backfill(
    instance: Instance, measures: Measures, sequence: Ints, patience: Floats, budget: Budget
) -> Timetable | None:
    """Place subjobs in turn, each task where it ends earliest without moving any other.

    Splitting a gap may leave no room for a long task. So for each second of the smaller piece, a
    job's task will end up to its `patience` later elsewhere. Returns None if time runs out first.
    """
    timetable, machines = Timetable.blank(instance), len(instance.speed)
    # A subjob splits at most one gap a machine, and doubling wastes at most three quarters.
    width = np.diff(instance.first_machine)[instance.cluster]
    arena = 4 * (machines + int(np.minimum(np.diff(instance.first_task), width).sum()))
    gaps = _Gaps(
        first=_FIRST_ROOM * np.arange(machines),
        size=np.ones(machines, np.int64),
        room=np.full(machines, _FIRST_ROOM),
        cursor=np.zeros(machines, np.int64),
        opens=np.empty(arena),
        closes=np.empty(arena),
        unused=np.array([_FIRST_ROOM * machines]),
    )
    gaps.opens[gaps.first], gaps.closes[gaps.first] = instance.free_at, np.inf
    done = 0
    while done < len(sequence):
        if budget.exhausted:
            return None
        done, steps = _backfill(
            instance, measures.fastest, sequence, patience, done, gaps, timetable
        )
        budget.spend(steps)
    return timetable


@kernel
def _backfill(
    instance: Instance,
    fastest: Ints,
    sequence: Ints,
    patience: Floats,
    done: int,
    gaps: _Gaps,
    out: Timetable,
) -> tuple[int, int]:
    """Go on for a piece of work, and return how many subjobs are done and the steps spent."""
    looks = 0
    while done < len(sequence) and looks < 4 * PIECE:
        subjob, done = sequence[done], done + 1
        cluster, job = instance.cluster[subjob], instance.job[subjob]
        release = instance.release[subjob]
        first, last = instance.first_machine[cluster], instance.first_machine[cluster + 1]
        for machine in range(first, last):
            _seek(gaps, machine, release)
        looks += 4 * (last - first)
        for task in range(instance.first_task[subjob], instance.first_task[subjob + 1]):
            chosen, index, start, end, least = first, 0, np.inf, np.inf, np.inf
            for rank in range(first, last):
                machine = fastest[rank]
                length = instance.duration[task] / instance.speed[machine]
                gap = gaps.first[machine] + gaps.cursor[machine]
                ready = max(gaps.opens[gap], release)
                while gaps.closes[gap] < ready + length < least:
                    gap, ready, looks = gap + 1, gaps.opens[gap + 1], looks + 1
                spare = gaps.closes[gap] - (ready + length)
                cost = ready + length + patience[job] * min(ready - gaps.opens[gap], spare)
                if spare >= 0 and cost < least:
                    chosen, index = machine, gap - gaps.first[machine]
                    start, end, least = ready, ready + length, cost
            looks += last - first
            _take(gaps, chosen, index, start, end)
            out.machine[task], out.start[task], out.end[task] = chosen - first, start, end
            out.completion[job] = max(out.completion[job], end)
    return done, looks // 4


@kernel
def _seek(gaps: _Gaps, machine: int, release: float) -> None:
    low, high = 0, gaps.size[machine] - 1
    while low < high:
        middle = (low + high) // 2
        if gaps.closes[gaps.first[machine] + middle] <= release:
            low = middle + 1
        else:
            high = middle
    gaps.cursor[machine] = low


@kernel
def _take(gaps: _Gaps, machine: int, index: int, start: float, end: float) -> None:
    """Take `start` to `end` out of the machine's gap."""
    count, gap = gaps.size[machine], gaps.first[machine] + index
    if start > gaps.opens[gap]:
        if count == gaps.room[machine]:
            _move(gaps, gaps.first[machine], gaps.unused[0], count)
            gaps.first[machine], gaps.room[machine] = gaps.unused[0], 2 * count
            gaps.unused[0] += 2 * count
            gap = gaps.first[machine] + index
        _move(gaps, gap, gap + 1, count - index)
        gaps.closes[gap] = start
        gaps.size[machine] += 1
        gaps.cursor[machine] += 1
        gap += 1
    gaps.opens[gap] = end


@kernel
def _move(gaps: _Gaps, source: int, target: int, count: int) -> None:
    for offset in range(count - 1, -1, -1):
        gaps.opens[target + offset] = gaps.opens[source + offset]
        gaps.closes[target + offset] = gaps.closes[source + offset]
