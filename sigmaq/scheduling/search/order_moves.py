"""Simulated annealing on the clusters' orders, with List-LPT replayed only near each move.

Machine states are saved along each order, so a move is replayed from where it first differs. The
replay stops a horizon past the move: beyond it the same work has been done either way, and what
still differs is mostly luck. Saved states past an accepted move are rebuilt when next needed.
"""

import math
from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.compiling import kernel
from sigmaq.scheduling.instance import Floats, Instance, Ints

REACH = 24  # the most places that a subjob moves at once
SUBJOB_STEPS = 2  # what replaying a subjob costs besides its tasks
MACHINES_PER_STEP = 64  # replaying a task costs a step more for every so many machines
MOVE_STEPS = 6  # what a move costs besides its replay


class Layout(NamedTuple):
    """What a search never changes."""

    load: Floats  # by subjob
    first_member: Ints  # by cluster
    first_tier: Ints  # by cluster
    tier_end: Ints  # by tier of equal machines: one past its last, counted within the cluster
    tier_speed: Floats  # by tier
    first_saved: Ints  # by cluster
    shift: int  # a state is saved at every 2**shift positions
    horizon: int  # in tasks for each machine


class State(NamedTuple):
    sequence: Ints  # the subjobs, grouped by cluster
    position: Ints  # by subjob
    end: Floats  # by subjob
    charged: Floats  # by job: max(completion, due)
    saved: Floats  # machines' free times, rising within each tier
    fresh: Ints  # by cluster: ends and saved states hold before this position
    free: Floats  # the machine state being replayed
    moves: Ints  # rows of (cluster, from, to, horizon) in the move under trial
    old_end: Floats  # by position, during a trial
    old_charged: Floats  # by position, during a trial
    scale: Floats  # one number: the logarithm of a typical loss


@kernel
def anneal(
    instance: Instance,
    layout: Layout,
    state: State,
    picks: Ints,
    steps: int,
    heat: float,
    seed: int,
) -> int:
    """Try moves of the subjobs in `picks`, at `heat` typical losses. Returns the steps spent."""
    np.random.seed(seed)
    spent = 0
    while spent < steps:
        subjob = picks[int(np.random.random() * len(picks))]
        swap = np.random.random() < 0.3
        count = _propose(instance, layout, state, subjob, not swap and np.random.random() < 0.4)
        spent += MOVE_STEPS
        if count == 0:
            continue
        for row in range(count):
            spent += _prepare(instance, layout, state, row)
        for row in range(count):
            cluster, source, target = state.moves[row, 0], state.moves[row, 1], state.moves[row, 2]
            _rearrange(state, source, target, swap)
            first, last = min(source, target), state.moves[row, 3]
            spent += _replay(instance, layout, state, cluster, first, last, last)
        loss = 0.0
        for row in range(count):
            first = min(state.moves[row, 1], state.moves[row, 2])
            loss += _recharge(instance, state, first, state.moves[row, 3])
        accepted = loss <= 0
        if not accepted:
            size = math.log(loss)
            state.scale[0] += 0.02 if size > state.scale[0] else -0.02  # tracks the median
            temperature = heat * math.exp(state.scale[0])
            accepted = loss < -temperature * math.log(1.0 - np.random.random())
        for row in range(count - 1, -1, -1):
            cluster, source, target = state.moves[row, 0], state.moves[row, 1], state.moves[row, 2]
            if accepted:
                state.fresh[cluster] = min(source, target)
            else:
                _restore(instance, state, min(source, target), state.moves[row, 3])
                _rearrange(state, target, source, swap)
    return spent


@kernel
def _propose(instance: Instance, layout: Layout, state: State, subjob: int, whole: bool) -> int:
    """Draw a move of the subjob, or of its `whole` job by as much time. Returns its row count."""
    cluster, source = instance.cluster[subjob], state.position[subjob]
    way = 1 if np.random.random() < 0.5 else -1
    draw = np.random.random()
    target = source + way * (1 + int(REACH * draw * draw))
    if not layout.first_member[cluster] <= target < layout.first_member[cluster + 1]:
        return 0
    state.moves[0, 0], state.moves[0, 1], state.moves[0, 2] = cluster, source, target
    if not whole:
        return 1
    goal = state.end[subjob]
    for position in range(source + way, target + way, way):
        goal += way * layout.load[state.sequence[position]]
    count, job = 1, instance.job[subjob]
    for sibling in range(instance.first_subjob[job], instance.first_subjob[job + 1]):
        cluster = instance.cluster[sibling]
        if sibling == subjob:
            continue
        source = target = state.position[sibling]
        end = state.end[sibling]
        first = max(layout.first_member[cluster], source - REACH)
        last = min(layout.first_member[cluster + 1] - 1, source + REACH)
        while way < 0 and target > first and end > goal:
            target -= 1
            end -= layout.load[state.sequence[target]]
        while way > 0 and target < last and end + layout.load[state.sequence[target + 1]] <= goal:
            target += 1
            end += layout.load[state.sequence[target]]
        if target != source:
            state.moves[count, 0], state.moves[count, 1] = cluster, source
            state.moves[count, 2] = target
            count += 1
    return count


@kernel
def _prepare(instance: Instance, layout: Layout, state: State, row: int) -> int:
    """Set a move's horizon, and bring its cluster up to date that far."""
    cluster = state.moves[row, 0]
    machines = instance.first_machine[cluster + 1] - instance.first_machine[cluster]
    last, tasks = max(state.moves[row, 1], state.moves[row, 2]) + 1, layout.horizon * machines
    while last < layout.first_member[cluster + 1] and tasks > 0:
        subjob = state.sequence[last]
        tasks -= instance.first_task[subjob + 1] - instance.first_task[subjob]
        if tasks < -4 * machines:  # so wide that it ends at much the same time from any state
            break
        last += 1
    state.moves[row, 3] = last
    first = state.fresh[cluster]
    if first >= last:
        return 0
    spent = _replay(instance, layout, state, cluster, first, last, first)
    _recharge(instance, state, first, last)
    state.fresh[cluster] = last
    return spent


@kernel
def _rearrange(state: State, source: int, target: int, swap: bool) -> None:
    """Take the subjob at `source` to `target`, by an exchange or by shifting those between."""
    subjob = state.sequence[source]
    way = target - source if swap else 1 if target > source else -1
    while source != target:
        state.sequence[source] = state.sequence[source + way]
        state.position[state.sequence[source]] = source
        source += way
    state.sequence[target] = subjob
    state.position[subjob] = target


@kernel
def _replay(
    instance: Instance,
    layout: Layout,
    state: State,
    cluster: int,
    first: int,
    last: int,
    save_from: int,
) -> int:
    """Work out the ends of the subjobs at `first:last`, and return the steps spent.

    Machine states are saved from the position `save_from` on.
    """
    machines = np.uint64(instance.first_machine[cluster + 1] - instance.first_machine[cluster])
    origin, free = layout.first_member[cluster], state.free
    slot = (first - origin) >> layout.shift
    offset = np.uint64(layout.first_saved[cluster] + slot * np.int64(machines))
    for machine in range(machines):
        free[machine] = state.saved[offset + machine]
    spent = 0
    for position in range(origin + (slot << layout.shift), last):
        subjob = state.sequence[position]
        release, latest = instance.release[subjob], 0.0
        for task in range(instance.first_task[subjob], instance.first_task[subjob + 1]):
            duration = instance.duration[np.uint64(task)]
            end, low, high, head = np.inf, np.uint64(0), np.uint64(0), np.uint64(0)
            for tier in range(layout.first_tier[cluster], layout.first_tier[cluster + 1]):
                finish = max(free[head], release) + duration / layout.tier_speed[np.uint64(tier)]
                tail = np.uint64(layout.tier_end[np.uint64(tier)])
                if finish < end:
                    end, low, high = finish, head, tail - np.uint64(1)
                head = tail
            # A sorted insertion with no branch to mispredict.
            for machine in range(low, high):
                free[machine] = min(max(free[machine], end), free[machine + np.uint64(1)])
            free[high] = max(free[high], end)
            latest = max(latest, end)
        spent += SUBJOB_STEPS + instance.first_task[subjob + 1] - instance.first_task[subjob]
        state.old_end[position] = state.end[subjob]
        state.end[subjob] = latest
        if position >= save_from and (position + 1 - origin) & ((1 << layout.shift) - 1) == 0:
            offset += machines
            for machine in range(machines):
                state.saved[offset + machine] = free[machine]
    return int(spent * (1 + np.int64(machines) // MACHINES_PER_STEP))


@kernel
def _recharge(instance: Instance, state: State, first: int, last: int) -> float:
    """Charge the jobs at `first:last` for their new ends, and return the objective's rise."""
    loss = 0.0
    for position in range(first, last):
        subjob = state.sequence[position]
        job, end = instance.job[subjob], state.end[subjob]
        before = state.old_charged[position] = state.charged[job]
        if end < before and state.old_end[position] < before:
            continue
        if end < before:
            end = instance.due[job]
            for sibling in range(instance.first_subjob[job], instance.first_subjob[job + 1]):
                end = max(end, state.end[sibling])
        state.charged[job] = end
        loss += instance.weight[job] * (end - before)
    return loss


@kernel
def _restore(instance: Instance, state: State, first: int, last: int) -> None:
    for position in range(last - 1, first - 1, -1):
        subjob = state.sequence[position]
        state.end[subjob] = state.old_end[position]
        state.charged[instance.job[subjob]] = state.old_charged[position]
