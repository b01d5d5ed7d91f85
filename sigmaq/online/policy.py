"""From a snapshot to a decision: the planner of the live service and of the simulator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from sigmaq.algorithms import Algorithm
from sigmaq.online.bounds import with_running_tasks
from sigmaq.online.decision import ClusterOrder, Decision
from sigmaq.online.forecast import forecast
from sigmaq.online.reserve import size_reserve
from sigmaq.online.snapshot import Snapshot
from sigmaq.scheduling import solve as solving
from sigmaq.scheduling.compiling import announcing
from sigmaq.scheduling.guarantees import tspt_guarantee
from sigmaq.scheduling.instance import Instance, Ints
from sigmaq.scheduling.measures import measure
from sigmaq.scheduling.orderings import ORDERINGS, sequence_by, sequence_of

__all__ = ["ClusterOrder", "Decision", "Policy", "decide", "improve", "warm_up"]

QUICK_JOBS = 2_000  # above this, `decide` tries one ordering and leaves the rest to `improve`


@dataclass(frozen=True)
class Policy:
    algorithm: Algorithm
    reserve: bool = True  # whether `auto` keeps machines back for short work
    max_wait: float | None = None  # seconds from its release after which a job goes first
    seed: int = 0

    @property
    def reserves(self) -> bool:
        return self.reserve and self.algorithm == "auto"


def decide(snapshot: Snapshot, policy: Policy, previous: Sequence[Decision] = ()) -> Decision:
    """A quick decision. For `auto` it is no worse than keeping to any of `previous`."""
    instance, algorithm = snapshot.instance, policy.algorithm
    if algorithm == "auto":
        instance = with_running_tasks(snapshot)
    measures = measure(instance)
    blank = Decision(snapshot, measures, measures.members)
    if not len(instance.job):
        return blank
    if algorithm == "cc-lp":
        solution = solving.solve(instance, algorithm, seed=policy.seed)
        guarantee = solution.guarantee if _is_lone_batch(snapshot) else None
        blank = replace(blank, guarantee=guarantee, proven=solution.lower_bound)
        return _following(blank, np.concatenate(solution.orders), policy)

    if algorithm in ("auto", "cc-tspt", "cc-atspt") and _is_lone_batch(snapshot):
        blank = replace(blank, guarantee=tspt_guarantee(instance, measures))
    names: list[str] = [algorithm]
    if algorithm == "auto":
        names = (
            ["cc-tspt", "cc-atspt", "wspt"] if len(instance.weight) <= QUICK_JOBS else ["cc-tspt"]
        )
    orderings = [ORDERINGS[name](instance, measures) for name in names]
    blank = replace(blank, proven=max(ordering.lower_bound for ordering in orderings))
    sequences = [sequence_of(instance, ordering.jobs) for ordering in orderings]
    if algorithm != "auto":
        return _following(blank, sequences[0], policy)

    if policy.reserves:
        blank = replace(blank, reserve=size_reserve(snapshot, measures))
    sequences = [_carry_over(earlier, blank, sequences[0]) for earlier in previous] + sequences
    distinct = {sequence.tobytes(): sequence for sequence in sequences}.values()
    candidates = [_following(blank, sequence, policy) for sequence in distinct]
    return min(candidates, key=attrgetter("objective")) if len(candidates) > 1 else candidates[0]


def improve(
    snapshot: Snapshot,
    policy: Policy,
    decision: Decision,
    time_limit: float | None,
    should_stop: Callable[[], bool] | None = None,
    steps: int | None = None,
) -> Decision | None:
    """A better decision than the one made for this snapshot, if `auto` can find one."""
    if policy.algorithm != "auto" or len(snapshot.job_rows) < 2:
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
    guarantee = solution.guarantee if _is_lone_batch(snapshot) else None
    blank = replace(decision, proven=max(decision.proven, solution.lower_bound))
    if not snapshot.instance.release.any():  # else dispatch may depart from the searched schedule
        blank = replace(blank, guarantee=guarantee)
    better = _following(blank, np.concatenate(solution.orders), policy)
    return better if better.objective < decision.objective * (1 - 1e-9) else None


def warm_up(policy: Policy, announce: Callable[[], object] | None = None) -> None:
    """Load the policy's kernels. `announce` is called first if any has to be compiled."""
    one, zero, pair = np.ones(1), np.zeros(1, np.int64), np.arange(2)
    instance = Instance(one, one, one, pair, zero, zero, one, pair, one, pair, one, one)
    with announcing(announce):
        solving.warm_up(policy.algorithm)
        measures = measure(instance)
        forecast(instance, measures, zero, None)
        ORDERINGS["cc-atspt"](instance, measures)


def _is_lone_batch(snapshot: Snapshot) -> bool:
    batch = snapshot.jobs.batch
    return snapshot.untouched and bool((batch == batch[0]).all())


def _following(blank: Decision, sequence: Ints, policy: Policy) -> Decision:
    """The decision that follows `sequence`, but for jobs that have waited too long."""
    snapshot, instance = blank.snapshot, blank.snapshot.instance
    if policy.max_wait is not None:
        release = snapshot.jobs.release[snapshot.job_rows][instance.job]
        starved = release + policy.max_wait <= snapshot.now
        if starved.any():
            key = np.where(starved, release, np.inf)[sequence]
            sequence = sequence[np.lexsort((key, instance.cluster[sequence]))]
            reserve = blank.reserve and blank.reserve._replace(grade=blank.reserve.grade * ~starved)
            return replace(blank, sequence=sequence, reserve=reserve, guarantee=None)
    return replace(blank, sequence=sequence)


def _carry_over(earlier: Decision, blank: Decision, fresh: Ints) -> Ints:
    """An earlier order, with each subjob that it lacks at the place that `fresh` gives it."""
    keys, old_keys = blank.snapshot.subjob_keys, earlier.snapshot.subjob_keys[earlier.sequence]
    if not len(old_keys):
        return fresh
    by_key = old_keys.argsort()
    rank = by_key[np.minimum(old_keys.searchsorted(keys, sorter=by_key), len(by_key) - 1)]
    known = old_keys[rank] == keys
    kept, sequence = sequence_by(blank.snapshot.instance, rank), fresh.copy()
    sequence[known[fresh]] = kept[known[kept]]
    return sequence
