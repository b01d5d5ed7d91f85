"""From a snapshot to a decision: the planner of the live service and of the simulator."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.arrivals import Arrival, Recent
from sigmaq.backlog.snapshot import Snapshot
from sigmaq.planning.bounds import with_running_tasks
from sigmaq.planning.decision import Decision
from sigmaq.planning.forecast import forecast
from sigmaq.planning.parts import joined, part
from sigmaq.planning.reserve import Reserve, grade_subjobs
from sigmaq.scheduling import solve as solving
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.compiling import announcing
from sigmaq.scheduling.guarantees import tspt_guarantee
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.lp1.dual import solve_dual
from sigmaq.scheduling.measures import measure
from sigmaq.scheduling.orderings import ORDERINGS, sequence_by, sequence_of
from sigmaq.scheduling.policy import Policy

QUICK_JOBS = 2_000  # above this, `decide` tries one ordering and leaves the rest to `improve`
REPLAN_GAP, REPLAN_ROUNDS = 0.01, 200  # how nearly `cc-lp` solves LP1 for work already under way
_CANDIDATES = ("cc-tspt", "cc-atspt", "wspt")


def decide(snapshot: Snapshot, policy: Policy, previous: Sequence[Decision] = ()) -> Decision:
    """A quick decision. For `auto`, keeping to the order of any of `previous` is a candidate."""
    stalled = snapshot.stalled
    if stalled.all() or not stalled.any():
        return _with_reserve(_order(snapshot, policy, previous), policy)
    ahead, behind = (_order(part(snapshot, jobs), policy, previous) for jobs in (~stalled, stalled))
    return _with_reserve(_join(snapshot, ahead, behind), policy)


def improve(
    snapshot: Snapshot,
    policy: Policy,
    decision: Decision,
    time_limit: float | None,
    should_stop: Callable[[], bool] | None = None,
    steps: int | None = None,
) -> Decision | None:
    """A better decision than the one made for this snapshot, if `auto` can find one."""
    if policy.algorithm != "auto":
        return None
    stalled = snapshot.stalled
    if stalled.all() or not stalled.any():
        found = _search(replace(decision, reserve=None), policy, time_limit, should_stop, steps)
    else:
        ahead, behind = (_kept(decision, part(snapshot, jobs)) for jobs in (~stalled, stalled))
        found = _search(ahead, policy, time_limit, should_stop, steps)
        found = found and _join(snapshot, found, behind)
    return found and _with_reserve(found, policy)


def warm_up(policy: Policy, announce: Callable[[], object] | None = None) -> None:
    """Load the policy's kernels. `announce` is called first if any has to be compiled."""
    one, zero, span = np.ones(1), np.zeros(1, np.int64), np.arange(2)
    instance = Instance(
        weight=one,
        due=one,
        arrival=one,
        first_subjob=span,
        job=zero,
        cluster=zero,
        release=one,
        first_task=span,
        duration=one,
        first_machine=span,
        speed=one,
        free_at=one,
    )
    with announcing(announce):
        solving.warm_up(policy.algorithm)
        measures = measure(instance)
        ORDERINGS["cc-atspt"](instance, measures)  # for bounds
        forecast(instance._replace(release=0 * one), measures, zero, None)
        timetable = forecast(instance, measures, zero, None)
        if policy.reserves:
            recent = Recent(np.ones((1, len(Arrival._fields))), 1.0, 1.0)
            grade_subjobs(instance, measures, zero, timetable, recent, zero)


def is_lone_batch(snapshot: Snapshot) -> bool:
    batch = snapshot.jobs.batch
    return snapshot.untouched and bool((batch == batch[0]).all())


def _order(snapshot: Snapshot, policy: Policy, previous: Sequence[Decision]) -> Decision:
    algorithm = policy.algorithm
    instance = with_running_tasks(snapshot) if algorithm == "auto" else snapshot.instance
    measures = measure(instance)
    blank = Decision(snapshot, measures, measures.members)
    if not len(instance.job):
        return blank
    if algorithm == "cc-lp":
        return _front(_round_lp(blank), policy)

    names: Sequence[str] = [algorithm]
    if algorithm == "auto":
        names = _CANDIDATES if 1 < len(instance.weight) <= QUICK_JOBS else _CANDIDATES[:1]
    orderings = [ORDERINGS[name](instance, measures) for name in names]
    sequences = [sequence_of(instance, ordering.jobs) for ordering in orderings]
    proven = max(ordering.lower_bound for ordering in orderings)
    guaranteed = names[0] in ("cc-tspt", "cc-atspt") and is_lone_batch(snapshot)
    guarantee = tspt_guarantee(instance, measures) if guaranteed else None
    if algorithm == "auto" and len(instance.weight) > 1:
        sequences[:0] = [_carry_over(earlier, snapshot, sequences[0]) for earlier in previous]
    candidates = [
        _front(Decision(snapshot, measures, sequence, None, guarantee, proven), policy)
        for sequence in {sequence.tobytes(): sequence for sequence in sequences}.values()
    ]
    return min(candidates, key=attrgetter("objective")) if len(candidates) > 1 else candidates[0]


def _search(
    decision: Decision,
    policy: Policy,
    time_limit: float | None,
    should_stop: Callable[[], bool] | None,
    steps: int | None,
) -> Decision | None:
    snapshot = decision.snapshot
    if len(snapshot.job_rows) < 2:
        return None
    solution = solving.solve(
        with_running_tasks(snapshot),
        "auto",
        time_limit=time_limit,
        steps=steps,
        seed=policy.seed,
        starts=[np.split(decision.sequence, decision.measures.first_member[1:-1])],
        should_stop=should_stop,
    )
    # With releases ahead, dispatch departs from the schedule that the guarantee was earned for.
    guaranteed = is_lone_batch(snapshot) and not snapshot.instance.release.any()
    found = Decision(
        snapshot,
        decision.measures,
        np.concatenate(solution.orders),
        guarantee=solution.guarantee if guaranteed else None,
        proven=max(decision.proven, solution.lower_bound),
    )
    found = _front(found, policy)
    return found if found.objective < decision.objective * (1 - 1e-9) else None


def _kept(decision: Decision, snapshot: Snapshot) -> Decision:
    """The decision's order, for a part of its snapshot."""
    measures = measure(with_running_tasks(snapshot))
    return Decision(snapshot, measures, _carry_over(decision, snapshot, measures.members))


def _join(snapshot: Snapshot, ahead: Decision, behind: Decision) -> Decision:
    sequence = joined(snapshot.instance, snapshot.stalled, ahead.sequence, behind.sequence)
    return Decision(snapshot, measure(with_running_tasks(snapshot)), sequence)


def _round_lp(blank: Decision) -> Decision:
    """CC-LP. Only a batch, which is planned once, is worth solving LP1 exactly for."""
    instance, measures = blank.snapshot.instance, blank.measures
    if is_lone_batch(blank.snapshot) and len(instance.weight) > 1:
        solution = solving.solve(instance, "cc-lp")
        guarantee = None if instance.release.any() else solution.guarantee
        sequence = np.concatenate(solution.orders)
        return replace(blank, sequence=sequence, guarantee=guarantee, proven=solution.lower_bound)
    proven = ORDERINGS["cc-atspt"](instance, measures).lower_bound
    bracket = solve_dual(instance, measures, proven, REPLAN_GAP, REPLAN_ROUNDS, Budget())
    sequence = sequence_by(instance, bracket.point[instance.job] - measures.solo / 2)
    return replace(blank, sequence=sequence, proven=bracket.lower)


def _starved(snapshot: Snapshot, max_wait: float) -> tuple[NDArray[np.bool_], Floats]:
    """By subjob: whether its job has waited too long, and since when it has waited."""
    release = snapshot.jobs.release[snapshot.job_rows][snapshot.instance.job]
    return release + max_wait <= snapshot.now, release


def _front(decision: Decision, policy: Policy) -> Decision:
    """Put the jobs that have waited too long first, the oldest foremost."""
    if policy.max_wait is None:
        return decision
    starved, release = _starved(decision.snapshot, policy.max_wait)
    if not starved.any():
        return decision
    sequence, cluster = decision.sequence, decision.snapshot.instance.cluster
    key = np.where(starved, release, np.inf)[sequence]
    return replace(
        decision, sequence=sequence[np.lexsort((key, cluster[sequence]))], guarantee=None
    )


def _with_reserve(decision: Decision, policy: Policy) -> Decision:
    snapshot, recent = decision.snapshot, decision.snapshot.recent
    if not policy.reserves or recent is None or not len(decision.sequence):
        return decision
    grades, caps = grade_subjobs(
        with_running_tasks(snapshot),
        decision.measures,
        decision.sequence,
        decision.timetable,
        recent,
        snapshot.clusters,
    )
    if policy.max_wait is not None:
        starved, _ = _starved(snapshot, policy.max_wait)
        grades[starved & ~snapshot.stalled[snapshot.instance.job]] = 0
    if not grades.any():
        return decision
    reserve = Reserve(grades, caps, snapshot.running_grade, float(recent.lapses_in))
    return replace(decision, reserve=reserve, guarantee=None)


def _carry_over(earlier: Decision, snapshot: Snapshot, fresh: Ints) -> Ints:
    """An earlier order, with each subjob that it lacks at the place that `fresh` gives it."""
    keys, old_keys = snapshot.subjob_keys, earlier.snapshot.subjob_keys[earlier.sequence]
    if not len(old_keys):
        return fresh
    by_key = old_keys.argsort()
    rank = by_key[np.minimum(old_keys.searchsorted(keys, sorter=by_key), len(by_key) - 1)]
    known = old_keys[rank] == keys
    kept, sequence = sequence_by(snapshot.instance, rank), fresh.copy()
    sequence[known[fresh]] = kept[known[kept]]
    return sequence
