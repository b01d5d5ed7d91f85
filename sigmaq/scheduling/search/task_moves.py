"""Simulated annealing on which machine runs each task, without following List-LPT.

Each machine runs its tasks back to back, earliest job first. A job ends with the last of many
machines, so one move seldom changes the objective. Each job therefore has a target a little before
its end, and every machine that runs past the target costs the square of its excess. Moves lower
that smooth cost, and the targets are reset between rounds.
"""

import math
from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.kernels.compiling import kernel, vectorised_kernel
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.timetable import Timetable


class TaskState(NamedTuple):
    """A *cell* is one machine and one subjob of its cluster. A machine's cells are adjacent."""

    first_member: Ints  # Each cluster's span of `sequence` begins here.
    first_cell: Ints  # Each cluster's span of cells begins here.
    sequence: Ints  # These are all subjobs, grouped by cluster and in order.
    position: Ints  # Each subjob has this position in `sequence`.
    machine: Ints  # Each task's machine is numbered within its cluster.
    tasks: Floats  # In each cell, the machine runs this many of the subjob's tasks.
    finish: Floats  # In each cell, the machine finishes the subjob at this time.
    softness: Floats  # Each job's target is set so that its machines' excesses add up to this.
    target: Floats
    completion: Floats
    target_at: Floats  # This is the target of the job at each position.
    stiffness: Floats  # At each position, a squared second of excess costs this much.
    ends: Floats  # This is scratch space for one job's finishes.


@kernel
def recompute(instance: Instance, state: TaskState) -> None:
    """Fill the cells from `sequence` and `machine`, and set each job's completion and target."""
    for cell in range(len(state.tasks)):
        state.tasks[cell] = state.finish[cell] = 0.0
    for subjob in range(len(instance.job)):
        cluster = instance.cluster[subjob]
        for task in range(instance.first_task[subjob], instance.first_task[subjob + 1]):
            machine = state.machine[task]
            cell = _row(state, cluster, machine) + state.position[subjob]
            state.tasks[cell] += 1
            state.finish[cell] += instance.duration[task]
    for cluster in range(len(state.first_member) - 1):
        first = instance.first_machine[cluster]
        for machine in range(first, instance.first_machine[cluster + 1]):
            row, time = _row(state, cluster, machine - first), instance.free_at[machine]
            pace = 1 / instance.speed[machine]
            for position in range(state.first_member[cluster], state.first_member[cluster + 1]):
                time += state.finish[row + position] * pace
                state.finish[row + position] = time
    for job in range(len(instance.weight)):
        _set_target(instance, state, job)


@kernel
def _row(state: TaskState, cluster: int, machine: int) -> int:
    """Return the offset that turns a position into the index of this machine's cell."""
    first, last = state.first_member[cluster], state.first_member[cluster + 1]
    return int(state.first_cell[cluster] + machine * (last - first) - first)


@kernel
def _set_target(instance: Instance, state: TaskState, job: int) -> None:
    count, latest = 0, 0.0
    for subjob in range(instance.first_subjob[job], instance.first_subjob[job + 1]):
        cluster = instance.cluster[subjob]
        for machine in range(instance.first_machine[cluster + 1] - instance.first_machine[cluster]):
            cell = _row(state, cluster, machine) + state.position[subjob]
            if state.tasks[cell] > 0:
                state.ends[count] = state.finish[cell]
                latest = max(latest, state.finish[cell])
                count += 1
    target = latest - state.softness[job]
    # Newton's method finds the target at which the excesses add up to the softness.
    for _ in range(4):
        excess, over = 0.0, 0
        for index in range(count):
            excess += max(state.ends[index] - target, 0.0)
            over += state.ends[index] > target
        target += (excess - state.softness[job]) / max(over, 1)
    state.completion[job], state.target[job] = latest, max(target, instance.due[job])
    for subjob in range(instance.first_subjob[job], instance.first_subjob[job + 1]):
        state.target_at[state.position[subjob]] = state.target[job]
        state.stiffness[state.position[subjob]] = instance.weight[job] / (2 * state.softness[job])


@kernel
def anneal_tasks(
    instance: Instance,
    state: TaskState,
    picks: Ints,
    steps: int,
    relative_temperature: float,
    seed: int,
) -> None:
    """Move or exchange tasks of the subjobs in `picks`."""
    np.random.seed(seed)
    while steps > 0:
        subjob = picks[int(np.random.random() * len(picks))]
        cluster, here = instance.cluster[subjob], state.position[subjob]
        first, last = instance.first_machine[cluster], state.first_member[cluster + 1]
        task = partner = _any_task(instance, subjob)
        source, there, draw = state.machine[task], here, np.random.random()
        steps -= 3
        if draw < 0.3:
            destination = int(np.random.random() * (instance.first_machine[cluster + 1] - first))
        else:
            if draw > 0.6:
                there = min(here + 1 + int(np.random.random() ** 2 * 12), last - 1)
            partner = _any_task(instance, state.sequence[there])
            destination = state.machine[partner]
        if destination == source:
            continue
        steps -= 3 + (last - here) // 16
        returned = 0.0 if partner == task else 1.0
        out, back = instance.duration[task], returned * instance.duration[partner]
        source_row, destination_row = (
            _row(state, cluster, source),
            _row(state, cluster, destination),
        )
        source_speed, other_speed = (
            instance.speed[first + source],
            instance.speed[first + destination],
        )
        loss = _loss(
            state,
            source_row,
            here,
            there,
            last,
            -out / source_speed,
            back / source_speed,
            -1.0,
            returned,
        )
        loss += _loss(
            state,
            destination_row,
            here,
            there,
            last,
            out / other_speed,
            -back / other_speed,
            1.0,
            -returned,
        )
        job = instance.job[subjob]
        temperature = relative_temperature * instance.weight[job] * state.softness[job]
        if loss <= 0 or loss < -temperature * math.log(1 - np.random.random()):
            _shift(state, source_row, here, last, -out / source_speed, -1.0)
            _shift(state, source_row, there, last, back / source_speed, returned)
            _shift(state, destination_row, here, last, out / other_speed, 1.0)
            _shift(state, destination_row, there, last, -back / other_speed, -returned)
            state.machine[partner] = source
            state.machine[task] = destination


@kernel
def _any_task(instance: Instance, subjob: int) -> int:
    first = instance.first_task[subjob]
    return int(first + np.random.random() * (instance.first_task[subjob + 1] - first))


@kernel
def _loss(
    state: TaskState,
    row: int,
    here: int,
    there: int,
    last: int,
    delay: float,
    more_delay: float,
    tasks: float,
    more_tasks: float,
) -> float:
    """Return the rise in a machine's cost if it gains time and tasks at two positions."""
    total = delay + more_delay
    if here == there:
        loss = _cell_loss(state, row, here, total, tasks + more_tasks)
    else:
        loss = _cell_loss(state, row, here, delay, tasks)
        loss += _span_loss(state, row, here + 1, there, delay)
        loss += _cell_loss(state, row, there, total, more_tasks)
    return loss + _span_loss(state, row, there + 1, last, total)


@kernel
def _cell_loss(state: TaskState, row: int, position: int, delay: float, tasks: float) -> float:
    excess = state.finish[row + position] - state.target_at[position]
    before = max(excess, 0.0) * min(state.tasks[row + position], 1.0)
    after = max(excess + delay, 0.0) * min(state.tasks[row + position] + tasks, 1.0)
    return float(state.stiffness[position] * (after * after - before * before))


@vectorised_kernel
def _span_loss(state: TaskState, row: int, first: int, last: int, delay: float) -> float:
    loss = 0.0
    for step in range(last - first):
        position, cell = np.uint64(first + step), np.uint64(row + first + step)
        excess = state.finish[cell] - state.target_at[position]
        before, after = max(excess, 0.0), max(excess + delay, 0.0)
        stiffness = min(state.tasks[cell], 1.0) * state.stiffness[position]
        loss += stiffness * (after * after - before * before)
    return loss


@kernel
def _shift(state: TaskState, row: int, first: int, last: int, delay: float, tasks: float) -> None:
    state.tasks[row + first] += tasks
    for cell in range(np.uint64(row + first), np.uint64(row + last)):
        state.finish[cell] += delay


@kernel
def time_tasks(instance: Instance, sequence: Ints, free: Floats, out: Timetable) -> None:
    """Time the tasks on the machines that `out` gives them, in the order of `sequence`."""
    for position in range(len(sequence)):
        subjob = sequence[position]
        first, job = instance.first_machine[instance.cluster[subjob]], instance.job[subjob]
        for task in range(instance.first_task[subjob], instance.first_task[subjob + 1]):
            machine = first + out.machine[task]
            out.start[task] = free[machine]
            free[machine] += instance.duration[task] / instance.speed[machine]
            out.end[task] = free[machine]
            out.completion[job] = max(out.completion[job], free[machine])
