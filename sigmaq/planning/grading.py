"""The compiled part of the reserve: a grade for each subjob at the head of an order.

Gains and costs are in weighted seconds of flow a second, for as long as machines are kept back.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.arrivals import Arrival
from sigmaq.dispatch.state import GRADES
from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.kernels.compiling import kernel
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.timetable import Timetable

KNOCK_ON = 2.0  # each later arrival that is delayed delays others
ALIKE = 0.5  # arrivals whose tasks are this long, against the subjob's, would only take its place
# Only this many subjobs at the head of each order are judged. The rest take the highest of those
# grades.
JUDGED = 24
MUCH_SHORTER = 0.25  # only tasks this much shorter may use what those ahead of them leave
# A subjob counts on at least this share of a cluster, however much urgent work arrives.
LEAST_SHARE = 0.2
MOST_WAVES = 4  # with more tasks a machine than this, a subjob slows in proportion to its cap

CLUSTER, _WEIGHT, WORK, _TASKS, _SHARE, _URGENCY, CPUS = range(len(Arrival._fields))


class Queued(NamedTuple):
    """What the forecast without a reserve says of each subjob."""

    stake: Floats  # what a second's delay costs
    urgency: Floats  # its job's weight over its job's remaining work
    finish: Floats
    slack: Floats  # how much later it could end without delaying its job
    last_start: Floats
    found_held: Ints  # the machines that were being kept back when it came, if it is new
    exempt: NDArray[np.bool_]  # keeps grade 0


class Sites(NamedTuple):
    """What grading needs to know of each cluster."""

    first_member: Ints  # in the sequence
    first_arrival: Ints  # in the stream's rows
    last_arrival: Ints
    caps: Ints  # and by grade
    speed: Floats  # the mean
    leeway: Floats  # the seconds for which caps may stand


class Stream(NamedTuple):
    """The recent arrivals, and the state of the reserve's account."""

    rows: Floats  # recent arrivals, grouped by cluster
    seconds: float  # over which they came
    confidence: float
    solvent: bool  # whether the account has anything to spend
    gap: float  # the mean seconds between submissions, and so the shortest hold worth making


class Verdicts(NamedTuple):
    """The results of grading, with an entry for each subjob."""

    grade: Ints
    until: Floats  # when its last task starts under its cap
    rate: Floats  # what its cap costs a second, from its first start until then
    saved: Floats  # the seconds by which the machines that it found held bring its job forward


class Scratch(NamedTuple):
    """Working arrays that the caller allocates for the kernels."""

    gain: Floats  # by grade
    free: Floats  # by machine of the cluster in hand: when the subjobs ahead are done with it
    heap: Floats  # `_place` builds its heap of machines' free times here.


@kernel
def grade(
    instance: Instance,
    sequence: Ints,
    timetable: Timetable,
    queued: Queued,
    sites: Sites,
    stream: Stream,
    out: Verdicts,
    scratch: Scratch,
) -> None:
    """Fill `out` with each subjob's grade, and with what the reserve costs and has saved."""
    for cluster in range(len(sites.caps)):
        caps = sites.caps[cluster]
        order = sequence[sites.first_member[cluster] : sites.first_member[cluster + 1]]
        for machine in range(caps[0]):
            scratch.free[machine] = instance.free_at[instance.first_machine[cluster] + machine]
        behind = drained = 0.0
        for subjob in order:
            behind += queued.stake[subjob]
            drained = max(drained, queued.last_start[subjob])

        highest = 0
        for rank in range(min(len(order), JUDGED)):
            subjob = order[rank]
            first, last = instance.first_task[subjob], instance.first_task[subjob + 1]
            behind -= queued.stake[subjob]
            if sites.leeway[cluster] >= stream.gap and not queued.exempt[subjob]:
                for ahead in order[:rank]:
                    longest_ahead = instance.duration[instance.first_task[ahead]]
                    if instance.duration[first] >= MUCH_SHORTER * longest_ahead:
                        out.grade[subjob] = max(out.grade[subjob], out.grade[ahead])
                start = timetable.start[first]
                _judge(
                    instance, subjob, start, behind, drained, queued, sites, stream, out, scratch
                )
                highest = max(highest, out.grade[subjob])
            own, held = caps[0] - caps[out.grade[subjob]], queued.found_held[subjob]
            if own < held < caps[0] and last - first <= MOST_WAVES * caps[0]:
                with_all, _ = _place(instance, subjob, 0, sites, scratch)
                with_held, _ = _place(instance, subjob, own, sites, scratch)
                without, _ = _place(instance, subjob, held, sites, scratch)
                out.saved[subjob] = without - max(with_held, with_all + queued.slack[subjob])
            for task in range(first, last):
                machine = timetable.machine[task]
                scratch.free[machine] = max(scratch.free[machine], timetable.end[task])
        for subjob in order[JUDGED:]:
            out.grade[subjob] = 0 if queued.exempt[subjob] else highest


@kernel
def _judge(
    instance: Instance,
    subjob: int,
    start: float,
    behind: float,
    drained: float,
    queued: Queued,
    sites: Sites,
    stream: Stream,
    out: Verdicts,
    scratch: Scratch,
) -> None:
    """Raise the subjob's grade to the one that gains most.

    `behind` is the stake of those after it, and `drained` when the cluster's last task starts.
    """
    caps = sites.caps[instance.cluster[subjob]]
    tasks = instance.first_task[subjob + 1] - instance.first_task[subjob]
    urgent_load, later_weight = _weigh(instance, subjob, queued, sites, stream, scratch.gain)
    usable = max(caps[0] - urgent_load, LEAST_SHARE * caps[0])
    # Each machine withheld slows the whole queue, and those who will join it before it is gone.
    others = (behind + KNOCK_ON * later_weight * max(queued.finish[subjob], drained)) / usable
    own = queued.stake[subjob] / min(usable, tasks)

    inherited = out.grade[subjob]
    gain = withheld = best = 0.0
    in_time = -1.0  # the latest end that does not delay its job; worked out when first needed
    for grade in range(1, GRADES):
        step = (caps[grade - 1] - caps[grade]) * caps[0] / caps[grade]
        if not step or (grade > inherited and scratch.gain[grade] <= (others + own) * step):
            break
        gain += scratch.gain[grade]
        withheld += step
        if grade < inherited:
            continue
        until, own_rate = queued.last_start[subjob], own * withheld
        if tasks <= MOST_WAVES * caps[0]:
            # One machine short, a wide subjob needs a second wave, and loses far more than a share.
            if in_time < 0:
                in_time = _place(instance, subjob, 0, sites, scratch)[0] + queued.slack[subjob]
            finish, until = _place(instance, subjob, caps[0] - caps[grade], sites, scratch)
            if finish > in_time and until > start:
                loss = instance.weight[instance.job[subjob]] * (finish - in_time)
                own_rate = max(own_rate, loss / (until - start))
        rate = others * withheld + own_rate
        is_free = start >= min(until, stream.gap)  # until the next plan, at least
        if not (grade == inherited or stream.solvent or is_free):
            break
        if grade == inherited or gain - rate > best:
            best = gain - rate
            out.grade[subjob], out.until[subjob], out.rate[subjob] = grade, until, rate


@kernel
def _weigh(
    instance: Instance, subjob: int, queued: Queued, sites: Sites, stream: Stream, gain: Floats
) -> tuple[float, float]:
    """Fill in each grade's gain over the grade below.

    Returns the machines that more urgent arrivals keep busy, and the others' weight a second.
    """
    cluster = instance.cluster[subjob]
    caps, speed = sites.caps[cluster], sites.speed[cluster]
    length = instance.duration[instance.first_task[subjob]] / speed
    # The wait for one of its tasks to end. Tasks that start together tend to end together, so
    # this falls more slowly than the number of machines grows.
    wait = length * min(0.5, 1 / math.sqrt(caps[0]))
    urgent_work = later_weight = 0.0
    for grade in range(GRADES):
        gain[grade] = 0.0
    for row in stream.rows[sites.first_arrival[cluster] : sites.last_arrival[cluster]]:
        if row[_URGENCY] <= queued.urgency[subjob] or not wait > 0:
            later_weight += row[_WEIGHT] * row[_SHARE]
            continue
        urgent_work += row[WORK] / speed
        pace = row[_TASKS] / (row[WORK] / speed + 1e-12)
        # A job waits for its slowest subjob, which the smaller ones are less likely to be.
        stake = stream.confidence * row[_WEIGHT] * math.sqrt(row[_SHARE]) / stream.seconds
        stake *= max(1 - 1 / (pace * ALIKE * length), 0.0)
        before = 0.0
        for grade in range(1, GRADES if stake else 0):
            # Its last task starts after `delay`: `free` machines at once, one more each `wait`.
            free = caps[0] - caps[grade]
            rate = free * pace + 1 / wait
            queue = max(row[_TASKS] - free, 0.0)
            delay = min(2 * queue / (rate + math.sqrt(rate**2 + 2 * pace * queue / wait)), length)
            gain[grade] += stake * (wait if grade == 1 else before - delay)
            before = delay
            if not queue:
                break
    return urgent_work / stream.seconds, later_weight / stream.seconds


@kernel
def _place(
    instance: Instance, subjob: int, withheld: int, sites: Sites, scratch: Scratch
) -> tuple[float, float]:
    """Return the subjob's end and last start, if its tasks ran at the cluster's mean speed.

    The subjob may not use the `withheld` machines that become free first.
    """
    cluster = instance.cluster[subjob]
    heap = scratch.heap[: sites.caps[cluster, 0]]
    for node in range(len(heap) - 1, -1, -1):
        _sink(heap, node, scratch.free[node])
    for _ in range(withheld):
        _sink(heap, 0, math.inf)
    finish = start = 0.0
    for task in range(instance.first_task[subjob], instance.first_task[subjob + 1]):
        start = max(heap[0], instance.release[subjob])
        end = start + instance.duration[task] / sites.speed[cluster]
        finish = max(finish, end)
        _sink(heap, 0, end)
    return finish, start


@kernel
def _sink(heap: Floats, node: int, time: float) -> None:
    """Put `time` at `node` of a min-heap and sift it down. The node's subtrees must be heaps."""
    while 2 * node + 1 < len(heap):
        child = 2 * node + 1
        if child + 1 < len(heap) and heap[child + 1] < heap[child]:
            child += 1
        if time <= heap[child]:
            break
        heap[node] = heap[child]
        node = child
    heap[node] = time
