"""How many machines each subjob should leave to work that has not arrived yet.

Tasks are never preempted, so a subjob that fills a cluster makes more urgent arrivals wait. Each
machine that it leaves free has a gain, the waiting that it would have spared the recent arrivals,
and a cost, the delay to this subjob and to all behind it. The subjob's grade rises while the gain
is the greater. The reserve therefore shrinks by itself as queues grow or arrivals thin out.
"""

import math
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sigmaq.backlog.arrivals import Arrival, Recent
from sigmaq.scheduling.compiling import kernel
from sigmaq.scheduling.dispatch.state import GRADES
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.measures import Measures
from sigmaq.scheduling.placement import Timetable

LARGEST_SHARE = 0.38  # of a cluster's machines
CLUMPING = 2.0  # the gain is worked out for arrivals one at a time, but they queue up too
KNOCK_ON = 3.0  # likewise for the cost: each later arrival that is delayed delays others
ALIKE = 0.5  # arrivals whose tasks are this long, against the subjob's, would only take its place
CRITICAL = 4  # a delay costs less, by this power, the sooner a subjob ends before its job does
JUDGED = 24  # subjobs at the head of each order; the rest take the highest of their grades
MUCH_SHORTER = 0.25  # only tasks this much shorter may use what those ahead of them leave
LEAST_SHARE = 0.2  # of a cluster that a subjob counts on, however much urgent work arrives

_CLUSTER, _WEIGHT, _WORK, _TASKS, _SHARE, _URGENCY = range(len(Arrival._fields))


class Reserve(NamedTuple):
    grade: Ints  # by subjob
    caps: Ints  # by cluster and grade: the most machines that may run that grade and above
    running_grade: Ints  # by machine
    lapses_in: float  # seconds after which the caps are lifted, unless more work arrives


class _Queued(NamedTuple):
    """By subjob."""

    stake: Floats  # what a second's delay costs
    urgency: Floats  # its job's weight over its job's remaining work
    finish: Floats
    grade: Ints


class _Stream(NamedTuple):
    """Recent arrivals, grouped by cluster."""

    rows: Floats
    first: Ints  # by cluster
    last: Ints  # by cluster
    seconds: float


def grade_subjobs(
    instance: Instance,
    measures: Measures,
    sequence: Ints,
    timetable: Timetable,
    recent: Recent,
    clusters: Ints,
) -> tuple[Ints, Ints]:
    """Each subjob's grade and each cluster's caps, given the timetable without a reserve.

    `clusters` are the numbers that the instance's clusters have in `recent`.
    """
    rows = recent.arrivals[recent.arrivals[:, _CLUSTER].argsort(kind="stable")]
    first, last = rows[:, _CLUSTER].searchsorted([clusters, clusters + 1])
    caps = np.array([_caps(high - low) for low, high in pairwise(instance.first_machine.tolist())])
    queued = _describe(instance, timetable)
    stream = _Stream(rows, first, last, float(recent.seconds))
    _grade(instance, measures.first_member, sequence, queued, stream, caps, np.empty(GRADES))
    return queued.grade, caps


@cache
def _caps(machines: int) -> list[int]:
    """One cap for each grade. They depend on nothing else, so a grade keeps its meaning."""
    most = min(max(int(LARGEST_SHARE * machines), 1), machines - 1)
    spaced = [round(most ** (step / (GRADES - 2))) for step in range(GRADES - 1)]
    return [machines] + [machines - min(max(n, g + 1), most) for g, n in enumerate(spaced)]


def _describe(instance: Instance, timetable: Timetable) -> _Queued:
    job, starts, tiny = instance.job, instance.first_task[:-1], 1e-12
    finish = np.maximum.reduceat(timetable.end, starts)
    critical = (finish / (np.maximum(timetable.completion, instance.due) + tiny)[job]) ** CRITICAL
    stake = critical * (instance.weight / np.maximum(np.bincount(job, critical), 1.0))[job]
    work = np.bincount(job, np.add.reduceat(instance.duration, starts))
    return _Queued(stake, (instance.weight / (work + tiny))[job], finish, np.zeros_like(job))


@kernel
def _grade(
    instance: Instance,
    first_member: Ints,
    sequence: Ints,
    queued: _Queued,
    stream: _Stream,
    all_caps: Ints,
    gain: Floats,
) -> None:
    for cluster in range(len(all_caps)):
        caps, begin, end = all_caps[cluster], first_member[cluster], first_member[cluster + 1]
        machines, behind, speed, highest = caps[0], 0.0, 0.0, 0
        for machine in range(instance.first_machine[cluster], instance.first_machine[cluster + 1]):
            speed += instance.speed[machine] / machines
        for rank in range(begin, end):
            behind += queued.stake[sequence[rank]]

        for rank in range(begin, min(end, begin + JUDGED)):
            subjob = sequence[rank]
            task, stake = instance.first_task[subjob], queued.stake[subjob]
            longest, urgency = instance.duration[task], queued.urgency[subjob]
            urgent_load, later_weight = _weigh(stream, cluster, urgency, longest, speed, caps, gain)
            usable = max(machines - urgent_load, LEAST_SHARE * machines)
            behind -= stake
            # Each machine withheld slows the whole queue, and those who will join it meanwhile.
            cost = (behind + KNOCK_ON * later_weight * queued.finish[subjob]) / usable
            cost += stake / min(usable, instance.first_task[subjob + 1] - task)
            grade = 0
            while grade + 1 < GRADES and caps[grade + 1] < caps[grade]:
                withheld = (caps[grade] - caps[grade + 1]) * machines / caps[grade + 1]
                if CLUMPING * gain[grade + 1] <= max(cost, 0.0) * withheld:
                    break
                grade += 1
            for ahead in range(begin, rank):
                other = sequence[ahead]
                if longest >= MUCH_SHORTER * instance.duration[instance.first_task[other]]:
                    grade = max(grade, queued.grade[other])
            queued.grade[subjob], highest = grade, max(highest, grade)
        for rank in range(begin + JUDGED, end):
            queued.grade[sequence[rank]] = highest


@kernel
def _weigh(
    stream: _Stream,
    cluster: int,
    urgency: float,
    longest: float,
    speed: float,
    caps: Ints,
    gain: Floats,
) -> tuple[float, float]:
    """Fill in each grade's gain a second over the grade below, for one subjob.

    Returns the machines that more urgent arrivals keep busy, and the others' weight a second.
    """
    rows, length = stream.rows, longest / speed
    # The wait for one of its tasks to end. Tasks that start together tend to end together, so
    # this falls more slowly than the number of machines grows.
    wait = length * min(0.5, 1 / math.sqrt(caps[0]))
    urgent_work = later_weight = 0.0
    for grade in range(GRADES):
        gain[grade] = 0.0
    for row in range(stream.first[cluster], stream.last[cluster]):
        weight, work, tasks = rows[row, _WEIGHT], rows[row, _WORK] / speed, rows[row, _TASKS]
        if rows[row, _URGENCY] <= urgency or not wait > 0:
            later_weight += weight * rows[row, _SHARE]
            continue
        urgent_work += work
        # A job waits for its slowest subjob, which the smaller ones are less likely to be.
        stake = weight * math.sqrt(rows[row, _SHARE]) / stream.seconds
        pace, before = tasks / (work + 1e-12), 0.0
        stake *= max(1 - 1 / (pace * ALIKE * length), 0.0)
        for grade in range(1, GRADES):
            # Its last task starts after `delay`: `free` machines at once, one more each `wait`.
            free = caps[0] - caps[grade]
            rate, queue = free * pace + 1 / wait, max(tasks - free, 0.0)
            delay = min(2 * queue / (rate + math.sqrt(rate**2 + 2 * pace * queue / wait)), length)
            gain[grade] += stake * (wait if grade == 1 else before - delay)
            before = delay
            if not queue:
                break
    return urgent_work / stream.seconds, later_weight / stream.seconds
