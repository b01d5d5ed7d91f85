"""The order that a policy gives a snapshot's subjobs, before any reserve."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.snapshot import Snapshot
from sigmaq.planning import overtaking
from sigmaq.planning.bounds import with_running_tasks
from sigmaq.planning.decision import Decision
from sigmaq.scheduling import solve as solving
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.general.problem import Problem
from sigmaq.scheduling.general.ranking import LEADS, order_by_targets, order_jobs
from sigmaq.scheduling.general.relaxation import quick_bracket
from sigmaq.scheduling.guarantees import tspt_guarantee
from sigmaq.scheduling.instance import Floats, Ints
from sigmaq.scheduling.lp1.dual import solve_dual
from sigmaq.scheduling.measures import measure
from sigmaq.scheduling.orderings import ORDERINGS, sequence_by, sequence_of
from sigmaq.scheduling.policy import Policy

QUICK_JOBS = 2_000  # above this, `decide` tries one ordering and leaves the rest to `improve`
QUICK_TASKS = 50_000  # the same for pipelines, whose orders take longer to judge
JUDGED_TASKS = 500_000  # above this, `decide` plays no order out, as new jobs would wait for it
JUDGED_CPUS = 5_000_000  # the same, for the machines that all tasks hold between them
REPLAN_GAP, REPLAN_ROUNDS = 0.01, 200  # how nearly `cc-lp` solves LP1 for work already under way
_MORE_THAN_CLUSTERS = 1_000_003  # and odd, so that keys stay distinct if the product overflows
_CANDIDATES = ("cc-tspt", "cc-atspt", "wspt")


def choose_order(snapshot: Snapshot, policy: Policy, previous: Sequence[Decision]) -> Decision:
    algorithm = policy.algorithm
    instance = with_running_tasks(snapshot) if algorithm == "auto" else snapshot.instance
    measures = measure(instance)
    blank = Decision(snapshot, measures, measures.members)
    if not len(instance.job):
        return blank
    if snapshot.pipelines:
        options = _pipeline_options(blank, snapshot.pipelines, algorithm)
        return _best(options, policy, previous)
    if algorithm == "cc-lp":
        return starved_first(_round_lp(blank), policy)

    names: Sequence[str] = [algorithm]
    lone = is_lone_batch(snapshot)
    all_local = len(instance.job) == len(instance.weight)
    tries_widths = algorithm == "auto" and overtaking.trials(snapshot) > 0
    if algorithm == "auto" and snapshot.recent and all_local and not (lone or tries_widths):
        # This is Smith's rule. What beats it in a forecast does so only if nothing more arrives.
        names, instance = ["cc-tspt"], snapshot.instance
        previous = [earlier for earlier in previous if earlier.searched]
    elif algorithm == "auto":
        names = _CANDIDATES if 1 < len(instance.weight) <= QUICK_JOBS else _CANDIDATES[:1]
    orderings = [ORDERINGS[name](instance, measures) for name in names]
    guaranteed = names[0] in ("cc-tspt", "cc-atspt") and lone and not snapshot.shaped
    blank = replace(
        blank,
        guarantee=tspt_guarantee(instance, measures) if guaranteed else None,
        proven=max(ordering.lower_bound for ordering in orderings),
    )
    options = [replace(blank, sequence=sequence_of(instance, each.jobs)) for each in orderings]
    if tries_widths:
        jobs = overtaking.by_root_of_width(snapshot, measures)
        options.insert(0, replace(blank, sequence=sequence_of(instance, jobs)))
    return _best(options, policy, previous)


def _pipeline_options(blank: Decision, pipelines: Problem, algorithm: str) -> list[Decision]:
    instance = pipelines.instance
    if algorithm != "auto":
        orders = [order_jobs(pipelines, algorithm)]
    elif len(instance.weight) > QUICK_JOBS or len(instance.duration) > QUICK_TASKS:
        orders = [order_jobs(pipelines, _CANDIDATES[0])]
    else:
        bracket = quick_bracket(pipelines)
        blank = replace(blank, proven=bracket.lower)
        orders = [order_jobs(pipelines, name) for name in _CANDIDATES]
        orders += [order_by_targets(pipelines, bracket.point, lead) for lead in LEADS]
    return [replace(blank, sequence=sequence_of(instance, jobs)) for jobs in orders]


def _best(options: list[Decision], policy: Policy, previous: Sequence[Decision]) -> Decision:
    first = options[0]
    snapshot, fresh = first.snapshot, first.sequence
    if policy.algorithm == "auto" and len(snapshot.job_rows) > 1:
        options[:0] = [
            replace(first, sequence=carry_over(each, snapshot, fresh), searched=each.searched)
            for each in previous
        ]
    if is_too_large_to_play(snapshot):
        searched = [each for each in options if each.searched and not snapshot.funds.new_jobs]
        return starved_first(searched[-1] if searched else first, policy)
    distinct = {option.sequence.tobytes(): option for option in options}
    candidates = [starved_first(option, policy) for option in distinct.values()]
    if policy.algorithm == "auto" and overtaking.trials(snapshot) > 0:
        return overtaking.overtake(candidates, amend=partial(starved_first, policy=policy))
    return min(candidates, key=attrgetter("objective")) if len(candidates) > 1 else candidates[0]


def is_too_large_to_play(snapshot: Snapshot) -> bool:
    pending, shaped = snapshot.pending, snapshot.shaped
    if len(pending.duration) > JUDGED_TASKS:
        return True
    return bool(shaped and shaped.demands.cpus @ np.diff(pending.first_task) > JUDGED_CPUS)


def is_lone_batch(snapshot: Snapshot) -> bool:
    batch = snapshot.jobs.batch
    return snapshot.untouched and bool((batch == batch[0]).all())


def starvation(snapshot: Snapshot, max_wait: float) -> tuple[NDArray[np.bool_], Floats]:
    """By subjob: whether its job has waited too long, and since when it has waited."""
    release = snapshot.jobs.release[snapshot.job_rows]
    if snapshot.pipelines:  # it is no use to go first without the jobs that it waits for
        release = -snapshot.pipelines.graph.up(-release)
    release = release[snapshot.instance.job]
    return release + max_wait <= snapshot.now, release


def starved_first(decision: Decision, policy: Policy) -> Decision:
    """Put the jobs that have waited too long first, the oldest foremost."""
    if policy.max_wait is None:
        return decision
    starved, release = starvation(decision.snapshot, policy.max_wait)
    if not starved.any():
        return decision
    sequence, cluster = decision.sequence, decision.snapshot.instance.cluster
    key = np.where(starved, release, np.inf)[sequence]
    return replace(
        decision, sequence=sequence[np.lexsort((key, cluster[sequence]))], guarantee=None
    )


def carry_over(earlier: Decision, snapshot: Snapshot, fresh: Ints) -> Ints:
    """An earlier order, with each subjob that it lacks at the place that `fresh` gives it."""
    keys, old_keys = _identities(snapshot), _identities(earlier.snapshot)[earlier.sequence]
    if not len(old_keys):
        return fresh
    by_key = old_keys.argsort()
    rank = by_key[np.minimum(old_keys.searchsorted(keys, sorter=by_key), len(by_key) - 1)]
    known = old_keys[rank] == keys
    kept, sequence = sequence_by(snapshot.instance, rank), fresh.copy()
    sequence[known[fresh]] = kept[known[kept]]
    return sequence


def _identities(snapshot: Snapshot) -> Ints:
    """By the instance's subjob: a number for its job and cluster, the same in every snapshot."""
    instance = snapshot.instance
    jobs = snapshot.jobs.key[snapshot.job_rows[instance.job]]
    return jobs * _MORE_THAN_CLUSTERS + snapshot.clusters[instance.cluster]


def _round_lp(blank: Decision) -> Decision:
    """CC-LP. Only a batch, which is planned once, is worth solving LP1 exactly for."""
    instance, measures = blank.snapshot.instance, blank.measures
    if is_lone_batch(blank.snapshot) and len(instance.weight) > 1:
        solution = solving.solve(instance, "cc-lp")
        guarantee = None if instance.release.any() or blank.snapshot.shaped else solution.guarantee
        sequence = np.concatenate(solution.orders)
        return replace(blank, sequence=sequence, guarantee=guarantee, proven=solution.lower_bound)
    proven = ORDERINGS["cc-atspt"](instance, measures).lower_bound
    bracket = solve_dual(instance, measures, proven, REPLAN_GAP, REPLAN_ROUNDS, Budget())
    sequence = sequence_by(instance, bracket.point[instance.job] - measures.solo / 2)
    return replace(blank, sequence=sequence, proven=bracket.lower)
