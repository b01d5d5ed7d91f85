"""Simulated annealing on the clusters' orders, with List-LPT replayed only near each move.

Machine states are saved along each order, so a move is replayed from where it first differs. The
replay stops at a *horizon* past the move: by then the same work has been done either way, and the
remaining differences are mostly noise. Saved states past an accepted move are rebuilt when needed.
"""

import math
from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.kernels.compiling import kernel
from sigmaq.scheduling.problem.instance import Instance

REACH = 24  # A subjob moves at most this many positions at once.
SUBJOB_STEPS = 2  # Replaying a subjob costs this many steps, besides those for its tasks.
MACHINES_PER_STEP = 64  # Replaying a task costs one more step for every so many machines.
MOVE_STEPS = 6  # A move costs this many steps, besides its replay.


class Layout(NamedTuple):
    """The arrays that stay fixed during a search. A *tier* is a cluster's machines of one speed."""

    load: Floats
    first_member: Ints  # Each cluster's span of the sequence begins here.
    first_tier: Ints  # Each cluster's span of tiers begins here.
    tier_end: Ints  # Each tier's machines end at this index within the cluster.
    tier_speed: Floats
    first_saved: Ints  # Each cluster's span of `State.saved` begins here.
    shift: int  # A state is saved at every 2**shift positions.
    horizon: int  # The horizon is this many tasks for each machine.


class State(NamedTuple):
    sequence: Ints  # These are all subjobs, grouped by cluster and in order.
    position: Ints  # Each subjob has this position in `sequence`.
    end: Floats  # Each subjob ends at this time.
    cost_time: Floats  # This is each job's max(completion, due).
    saved: Floats  # A saved state has the machines' free times, rising within each tier.
    fresh: Ints  # Each cluster's ends and saved states are valid before this position.
    free: Floats  # This is the machine state that is being replayed.
    moves: Ints  # The move under trial has a row of (cluster, from, to, horizon) for each subjob.
    old_end: Floats  # This and the next array, indexed by position, undo a rejected move.
    old_cost_time: Floats
    scale: Floats  # The one element is the logarithm of a move's median loss.


@kernel
def anneal(
    instance: Instance,
    layout: Layout,
    state: State,
    picks: Ints,
    steps: int,
    relative_temperature: float,
    seed: int,
) -> int:
    """Try moves of the subjobs in `picks`, and return the steps spent."""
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
            loss += _update_costs(instance, state, first, state.moves[row, 3])
        accepted = loss <= 0
        if not accepted:
            size = math.log(loss)
            # This update converges on the median.
            state.scale[0] += 0.02 if size > state.scale[0] else -0.02
            temperature = relative_temperature * math.exp(state.scale[0])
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
    """Draw a move of the subjob, or of its `whole` job, and return its count of rows."""
    cluster, source = instance.cluster[subjob], state.position[subjob]
    direction = 1 if np.random.random() < 0.5 else -1
    draw = np.random.random()
    target = source + direction * (1 + int(REACH * draw * draw))
    if not layout.first_member[cluster] <= target < layout.first_member[cluster + 1]:
        return 0
    state.moves[0, 0], state.moves[0, 1], state.moves[0, 2] = cluster, source, target
    if not whole:
        return 1
    goal = state.end[subjob]
    for position in range(source + direction, target + direction, direction):
        goal += direction * layout.load[state.sequence[position]]
    count, job = 1, instance.job[subjob]
    for sibling in range(instance.first_subjob[job], instance.first_subjob[job + 1]):
        cluster = instance.cluster[sibling]
        if sibling == subjob:
            continue
        source = target = state.position[sibling]
        end = state.end[sibling]
        first = max(layout.first_member[cluster], source - REACH)
        last = min(layout.first_member[cluster + 1] - 1, source + REACH)
        while direction < 0 and target > first and end > goal:
            target -= 1
            end -= layout.load[state.sequence[target]]
        while (
            direction > 0
            and target < last
            and end + layout.load[state.sequence[target + 1]] <= goal
        ):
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
        # A subjob with so many tasks ends at much the same time from any state.
        if tasks < -4 * machines:
            break
        last += 1
    state.moves[row, 3] = last
    first = state.fresh[cluster]
    if first >= last:
        return 0
    spent = _replay(instance, layout, state, cluster, first, last, first)
    _update_costs(instance, state, first, last)
    state.fresh[cluster] = last
    return spent


@kernel
def _rearrange(state: State, source: int, target: int, swap: bool) -> None:
    """Take the subjob at `source` to `target`, by an exchange or by shifting those between."""
    subjob = state.sequence[source]
    direction = target - source if swap else 1 if target > source else -1
    while source != target:
        state.sequence[source] = state.sequence[source + direction]
        state.position[state.sequence[source]] = source
        source += direction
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
            # This insertion keeps the tier sorted, with no branch for the processor to mispredict.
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
def _update_costs(instance: Instance, state: State, first: int, last: int) -> float:
    """Update the jobs at `first:last` for their new ends, and return the objective's rise."""
    loss = 0.0
    for position in range(first, last):
        subjob = state.sequence[position]
        job, end = instance.job[subjob], state.end[subjob]
        before = state.old_cost_time[position] = state.cost_time[job]
        if end < before and state.old_end[position] < before:
            continue
        if end < before:
            end = instance.due[job]
            for sibling in range(instance.first_subjob[job], instance.first_subjob[job + 1]):
                end = max(end, state.end[sibling])
        state.cost_time[job] = end
        loss += instance.weight[job] * (end - before)
    return loss


@kernel
def _restore(instance: Instance, state: State, first: int, last: int) -> None:
    for position in range(last - 1, first - 1, -1):
        subjob = state.sequence[position]
        state.end[subjob] = state.old_end[position]
        state.cost_time[instance.job[subjob]] = state.old_cost_time[position]
