"""How many machines each subjob should leave to work that has not arrived yet.

Tasks are never preempted, so a subjob that fills a cluster makes more urgent arrivals wait. Each
machine that it leaves free has a gain, the waiting that it would have spared the recent arrivals,
and a cost, the delay to this subjob and to all behind it. The cost is certain and the gain is not,
so the reserve spends only what its account holds, and lapses when that runs out.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.account import STAKED, Holds, Statement
from sigmaq.backlog.arrivals import Recent
from sigmaq.backlog.snapshot import Snapshot
from sigmaq.dispatch.state import GRADES
from sigmaq.kernels.arrays import Floats, Ints, greatest, totals
from sigmaq.planning import grading
from sigmaq.planning.job_groups import JobGroups, job_groups_of
from sigmaq.scheduling.placement.dispatching import Reserve
from sigmaq.scheduling.problem.instance import work_of
from sigmaq.scheduling.problem.measures import Measures
from sigmaq.scheduling.problem.timetable import Timetable

LARGEST_SHARE = 0.38  # The reserve keeps back at most this share of a cluster's machines.
CLUMPING = 2.0  # the gain is worked out for arrivals one at a time, but they queue up too
CRITICAL = 4  # a delay costs less, by this power, the sooner a subjob ends before its job does
ALLOWANCE = 0.005  # the share of each job's flow that the reserve may lose
# It may also lose this share of the time that one free machine would have saved the job.
MISSED = 0.02
OVERRUN = 0.045  # the share of its least length by which the reserve may draw a stream out
COARSE = 1 / 16  # Tasks that hold this share of a cluster leave more machines idle than caps would.
_TINY = 1e-12


def keep_back(
    snapshot: Snapshot,
    recent: Recent,
    measures: Measures,
    sequence: Ints,
    timetable: Timetable,
    exempt: NDArray[np.bool_],
) -> tuple[Reserve | None, Statement]:
    """Return the reserve, if any, and the entries for its account.

    `timetable` is the forecast without a reserve. Subjobs that are `exempt` keep grade 0.
    """
    work = work_of(snapshot.instance)
    groups = job_groups_of(snapshot, timetable, work)
    funds, instance = snapshot.funds, groups.instance
    found_held = groups.is_new[instance.job] * funds.held[snapshot.clusters[instance.cluster]]
    queued = _describe(groups, timetable, work, found_held, exempt)
    allowance = float(_allowances(groups) @ groups.is_new)
    balance = funds.balance + allowance
    stream = grading.Stream(
        rows=recent.arrivals[recent.arrivals[:, grading.CLUSTER].argsort(kind="stable")],
        seconds=float(recent.seconds),
        confidence=CLUMPING * funds.confidence,
        solvent=bool(balance > _TINY),
        gap=float(recent.gap),
    )
    finish = np.maximum.reduceat(queued.finish[sequence], measures.first_member[:-1])
    leeway = _leeway(snapshot, recent, measures, finish)
    sites = _sites(snapshot, measures.first_member, stream, leeway)

    verdicts = grading.Verdicts(np.zeros_like(sequence), *np.zeros((3, len(sequence))))
    scratch = grading.Scratch(np.empty(GRADES), *np.empty((2, sites.caps.max())))
    grading.grade(instance, sequence, timetable, queued, sites, stream, verdicts, scratch)

    saved = float(instance.weight @ greatest(instance.job, verdicts.saved, len(instance.weight)))
    holds = _holds(snapshot, timetable, sites.caps, verdicts)
    graded = instance.cluster[verdicts.grade > 0]
    lapses_in = float(leeway[graded].min(initial=recent.lapses_in))
    lapses_in = _affordable(holds, balance + STAKED * saved, stream.gap, lapses_in)
    reserve = Reserve(verdicts.grade, sites.caps, snapshot.running_grade, lapses_in)
    statement = Statement(snapshot.now, allowance, saved, holds, lapses_in)
    return reserve if len(graded) else None, statement


@cache
def _caps(machines: int) -> list[int]:
    """Return each grade's cap.

    Caps depend only on the cluster's size, so a grade means the same in every plan.
    """
    most = min(max(int(LARGEST_SHARE * machines), 1), machines - 1)
    spaced = [round(most ** (step / (GRADES - 2))) for step in range(GRADES - 1)]
    return [machines] + [machines - min(max(n, g + 1), most) for g, n in enumerate(spaced)]


def _describe(
    groups: JobGroups,
    timetable: Timetable,
    work: Floats,
    found_held: Ints,
    exempt: NDArray[np.bool_],
) -> grading.Queued:
    instance = groups.instance
    job, starts, count = instance.job, instance.first_task[:-1], len(instance.weight)
    finish = np.maximum.reduceat(timetable.end, starts)
    critical = (finish / (groups.in_time + _TINY)) ** CRITICAL
    return grading.Queued(
        stake=critical
        * (instance.weight / np.maximum(np.bincount(job, critical, count), 1.0))[job],
        urgency=(instance.weight / (np.bincount(job, work, count) + _TINY))[job],
        finish=finish,
        slack=groups.in_time - finish,
        last_start=np.maximum.reduceat(timetable.start, starts),
        found_held=found_held,
        exempt=exempt,
    )


def _allowances(groups: JobGroups) -> Floats:
    """Return how much each group of jobs lets the reserve risk."""
    instance = groups.instance
    flow = np.maximum(groups.completion - np.maximum(instance.arrival, 0.0), 0.0)
    missed = np.maximum(groups.completion - groups.alone, 0.0)
    allowances: Floats = instance.weight * (ALLOWANCE * flow + MISSED * missed)
    return allowances


def _leeway(snapshot: Snapshot, recent: Recent, measures: Measures, finish: Floats) -> Floats:
    """By cluster: for how long caps may stand before they put the stream's end at risk."""
    instance, sizes = snapshot.instance, snapshot.machines.sizes[snapshot.clusters]
    end = max(recent.soonest_end, recent.goes_on)
    overrun = OVERRUN * (recent.age + end)
    # Caps delay the last task by no more than the time for which they stand. That is harmless
    # while the stream goes on, but a busy cluster never gets back the capacity that they waste.
    drained = np.add.reduceat(instance.free_at, instance.first_machine[:-1]) / sizes
    drained += np.bincount(instance.cluster, measures.load)
    leeway = np.minimum(
        end + overrun - finish, (recent.soonest_end + overrun - drained) / LARGEST_SHARE
    )
    suited = snapshot.machines.online & ~_coarse(recent, snapshot.machines.sizes)
    return np.where(suited[snapshot.clusters], leeway, 0.0)


def _coarse(recent: Recent, sizes: Ints) -> NDArray[np.bool_]:
    """By cluster of the fleet: whether its work comes mostly in tasks too wide for a reserve."""
    rows = recent.arrivals
    if not np.count_nonzero(further := rows[:, grading.CPUS] - 1):
        return np.zeros(len(sizes), bool)
    cluster = rows[:, grading.CLUSTER].astype(np.int64)
    excess = rows[:, grading.WORK] * (further - COARSE * sizes[cluster])
    return totals(cluster, excess, len(sizes)) > 0


def _sites(
    snapshot: Snapshot, first_member: Ints, stream: grading.Stream, leeway: Floats
) -> grading.Sites:
    instance, clusters = snapshot.instance, snapshot.clusters
    sizes = snapshot.machines.sizes[clusters]
    first, last = stream.rows[:, grading.CLUSTER].searchsorted([clusters, clusters + 1])
    return grading.Sites(
        first_member=first_member,
        first_arrival=first,
        last_arrival=last,
        caps=np.array([_caps(size) for size in sizes.tolist()]),
        speed=np.add.reduceat(instance.speed, instance.first_machine[:-1]) / sizes,
        leeway=leeway,
    )


def _holds(
    snapshot: Snapshot, timetable: Timetable, caps: Ints, verdicts: grading.Verdicts
) -> Holds:
    """Return the periods in which caps keep machines from subjobs, and what each costs."""
    start = timetable.start[snapshot.instance.first_task[:-1]]
    held = (verdicts.until > start).nonzero()[0]
    cluster = snapshot.instance.cluster[held]
    return Holds(
        cluster=snapshot.clusters[cluster],
        machines=caps[cluster, 0] - caps[cluster, verdicts.grade[held]],
        start=start[held],
        end=verdicts.until[held],
        rate=verdicts.rate[held],
    )


def _affordable(holds: Holds, balance: float, least: float, most: float) -> float:
    """The seconds, from `least` to `most`, after which the holds have used up the balance."""
    balance = max(balance, 0.0)
    if most <= least or holds.cost(most) <= balance:
        return most
    times = np.concatenate([holds.start, holds.end])
    order = times.argsort()
    rate = np.concatenate([holds.rate, -holds.rate])[order].cumsum()
    spent = np.append(0.0, (rate[:-1] * np.diff(times[order])).cumsum())
    return min(max(float(np.interp(balance, spent, times[order])), least), most)
