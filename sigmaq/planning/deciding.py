"""From a snapshot to a decision: the planner of the live service and of the simulator."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sigmaq.backlog.snapshot import Snapshot
from sigmaq.planning.bounds import with_running_tasks
from sigmaq.planning.choosing import (
    carry_over,
    choose_order,
    is_lone_batch,
    is_too_large_to_simulate,
    starvation,
    starved_first,
)
from sigmaq.planning.decision import Decision
from sigmaq.planning.parts import joined, part
from sigmaq.planning.reserve import keep_back
from sigmaq.planning.sharing import merged_orders
from sigmaq.scheduling.policy import Policy
from sigmaq.scheduling.problem.measures import measure
from sigmaq.scheduling.problem.problem import Problem
from sigmaq.scheduling.solve import budget_for, solve


def decide(snapshot: Snapshot, policy: Policy, previous: Sequence[Decision] = ()) -> Decision:
    """A quick decision. For `auto`, keeping to the order of any of `previous` is a candidate."""
    if snapshot.sharing:
        sequence = merged_orders(snapshot, lambda own: decide(own, policy).sequence)
        return Decision(snapshot, measure(with_running_tasks(snapshot)), sequence)
    stalled = snapshot.stalled
    if stalled.all() or not stalled.any():
        return _with_reserve(choose_order(snapshot, policy, previous), policy)
    ahead, behind = (
        choose_order(part(snapshot, jobs), policy, previous) for jobs in (~stalled, stalled)
    )
    return _with_reserve(_join(snapshot, ahead, behind), policy)


def improve(
    snapshot: Snapshot,
    policy: Policy,
    decision: Decision,
    time_limit: float | None,
    should_stop: Callable[[], bool] | None = None,
    steps: int | None = None,
) -> Decision | None:
    """Search for a better decision for this snapshot.

    Return None if there is none, or if the policy is not `auto`, or if several users share the
    machines.
    """
    if policy.algorithm != "auto" or snapshot.sharing:
        return None
    stalled = snapshot.stalled
    if stalled.all() or not stalled.any():
        found = _search(replace(decision, reserve=None), policy, time_limit, should_stop, steps)
    else:
        ahead, behind = (_kept(decision, part(snapshot, jobs)) for jobs in (~stalled, stalled))
        found = _search(ahead, policy, time_limit, should_stop, steps)
        found = found and _join(snapshot, found, behind)
    return found and _with_reserve(found, policy)


def _search(
    decision: Decision,
    policy: Policy,
    time_limit: float | None,
    should_stop: Callable[[], bool] | None,
    steps: int | None,
) -> Decision | None:
    snapshot = decision.snapshot
    if len(snapshot.job_rows) < 2 or not len(decision.sequence):
        return None
    demands = snapshot.shaped.demands if snapshot.shaped else None
    busy_for = snapshot.jobs.busy_for[snapshot.job_rows]
    problem = Problem(snapshot.pending, snapshot.edges, busy_for, demands)
    budget = budget_for("auto", time_limit, steps, should_stop)
    solution = solve(problem, "auto", budget, seed=policy.seed, starts=[decision.sequence])
    # With releases ahead, dispatch departs from the schedule that the guarantee was earned for.
    guaranteed = is_lone_batch(snapshot) and not snapshot.instance.release.any()
    found = Decision(
        snapshot,
        decision.measures,
        np.concatenate(solution.orders),
        guarantee=solution.guarantee if guaranteed else None,
        proven=max(decision.proven, solution.lower_bound),
        searched=True,
    )
    found = starved_first(found, policy)
    return found if found.objective < decision.objective * (1 - 1e-9) else None


def _kept(decision: Decision, snapshot: Snapshot) -> Decision:
    """Return the decision's order, restricted to `snapshot`, which is a part of its own."""
    measures = measure(with_running_tasks(snapshot))
    return Decision(snapshot, measures, carry_over(decision, snapshot, measures.members))


def _join(snapshot: Snapshot, ahead: Decision, behind: Decision) -> Decision:
    sequence = joined(snapshot.instance, snapshot.stalled, ahead.sequence, behind.sequence)
    return Decision(
        snapshot, measure(with_running_tasks(snapshot)), sequence, searched=ahead.searched
    )


def _with_reserve(decision: Decision, policy: Policy) -> Decision:
    """Add a reserve to the decision, if the policy and the recent arrivals call for one."""
    snapshot, recent = decision.snapshot, decision.snapshot.recent
    if not policy.reserves or recent is None or not len(decision.sequence):
        return decision
    if is_too_large_to_simulate(snapshot):  # a reserve is sized on the order as simulated
        return decision
    exempt = np.zeros(len(decision.sequence), bool)
    if policy.max_wait is not None:
        starved, _ = starvation(snapshot, policy.max_wait)
        exempt = starved & ~snapshot.stalled[snapshot.instance.job]
    if not (shaped := snapshot.shaped):
        timetable = decision.timetable
    else:  # the reserve is sized on the proxy, whose tasks stay where they are put
        exempt[shaped.proxy.subjob[shaped.aged[shaped.place_subjob]]] = True
        pinned = replace(snapshot, pending=snapshot.instance, shaped=None)
        timetable = replace(decision, snapshot=pinned).timetable
    reserve, statement = keep_back(
        snapshot, recent, decision.measures, decision.sequence, timetable, exempt
    )
    if shaped and reserve:
        reserve = reserve._replace(grade=reserve.grade[shaped.proxy.subjob])
    return decision.with_reserve(reserve, statement)
