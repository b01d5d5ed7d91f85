"""The order that a policy gives a snapshot's subjobs, before any reserve."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.snapshot import Snapshot
from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.planning import overtaking
from sigmaq.planning.bounds import with_running_tasks
from sigmaq.planning.decision import Decision
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.orderings.cc_tspt import cc_tspt
from sigmaq.scheduling.orderings.ordering import sequence_by, sequence_of
from sigmaq.scheduling.policy import Policy
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.scheduling.search.candidates import Candidate, auto_candidates, candidate_of

# Above this many tasks, `decide` simulates no order, as new jobs would have to wait for it.
JUDGED_TASKS = 500_000
JUDGED_CPUS = 5_000_000  # The same holds above this sum of all tasks' `cpus`.
# This multiplier is odd, so that keys stay distinct if the product overflows.
_MORE_THAN_CLUSTERS = 1_000_003


def choose_order(snapshot: Snapshot, policy: Policy, previous: Sequence[Decision]) -> Decision:
    """Return the best of the policy's candidate orders, with no reserve."""
    is_auto = policy.algorithm == "auto"
    instance = with_running_tasks(snapshot) if is_auto else snapshot.instance
    plain = Problem(instance)
    blank = Decision(snapshot, plain.measures, plain.measures.members)
    if not len(instance.job):
        return blank

    problem, lone = snapshot.pipelines or plain, is_lone_batch(snapshot)
    tries_widths = is_auto and problem.is_plain and overtaking.trials(snapshot) > 0
    all_local = problem.is_plain and len(instance.job) == len(instance.weight)
    # Only a batch, which is planned once, is worth solving LP1 exactly for.
    exact = lone and problem.is_plain and len(instance.weight) > 1
    if not is_auto:
        candidates = [candidate_of(problem, policy.algorithm, Budget() if exact else None)]
    elif snapshot.recent and all_local and not (lone or tries_widths):
        # With one cluster for each job, CC-TSPT is Smith's rule. An order that beats it in a
        # forecast does so only if nothing more arrives.
        jobs, lower_bound = cc_tspt(snapshot.instance, plain.measures)
        candidates = [Candidate(sequence_of(instance, jobs), lower_bound)]
        previous = [earlier for earlier in previous if earlier.searched]
    else:
        candidates = list(auto_candidates(problem))

    # With releases ahead, dispatch departs from the schedule that a guarantee is proven for.
    guaranteed = lone and not (snapshot.shaped or instance.release.any())
    guaranteed &= exact or policy.algorithm != "cc-lp"  # A rough solution of LP1 reports none.
    blank = replace(
        blank,
        guarantee=candidates[0].guarantee if guaranteed else None,
        proven=max(candidate.lower_bound for candidate in candidates),
    )
    options = [replace(blank, sequence=candidate.sequence) for candidate in candidates]
    if tries_widths:
        jobs = overtaking.by_root_of_width(snapshot, plain.measures)
        options.insert(0, replace(blank, sequence=sequence_of(instance, jobs)))
    return _best(options, policy, previous)


def _best(options: list[Decision], policy: Policy, previous: Sequence[Decision]) -> Decision:
    """Choose among `options` and, under `auto`, the orders of the `previous` decisions."""
    first = options[0]
    snapshot, fresh = first.snapshot, first.sequence
    if policy.algorithm == "auto" and len(snapshot.job_rows) > 1:
        options[:0] = [
            replace(first, sequence=carry_over(each, snapshot, fresh), searched=each.searched)
            for each in previous
        ]
    if is_too_large_to_simulate(snapshot):
        searched = [each for each in options if each.searched and not snapshot.funds.new_jobs]
        return starved_first(searched[-1] if searched else first, policy)
    distinct = {option.sequence.tobytes(): option for option in options}
    candidates = [starved_first(option, policy) for option in distinct.values()]
    if policy.algorithm == "auto" and overtaking.trials(snapshot) > 0:
        return overtaking.overtake(candidates, amend=partial(starved_first, policy=policy))
    return min(candidates, key=attrgetter("objective")) if len(candidates) > 1 else candidates[0]


def is_too_large_to_simulate(snapshot: Snapshot) -> bool:
    pending, shaped = snapshot.pending, snapshot.shaped
    if len(pending.duration) > JUDGED_TASKS:
        return True
    return bool(shaped and shaped.demands.cpus @ np.diff(pending.first_task) > JUDGED_CPUS)


def is_lone_batch(snapshot: Snapshot) -> bool:
    """Return whether all open jobs came in one submission, and no task has started."""
    batch = snapshot.jobs.batch
    return snapshot.untouched and bool((batch == batch[0]).all())


def starvation(snapshot: Snapshot, max_wait: float) -> tuple[NDArray[np.bool_], Floats]:
    """By subjob: whether its job has waited too long, and since when it has waited."""
    release = snapshot.jobs.release[snapshot.job_rows]
    # A job's ancestors inherit its wait, since it cannot start before they end.
    if snapshot.pipelines:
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
