"""Simulated annealing on which machine runs each task, free of List-LPT.

Each machine runs its tasks back to back, earliest job first. A job ends with the last of many
machines, so no single move helps it. Each job therefore has a target a little before its end, and
every machine that runs past the target pays for the square of its excess. Moves lower that
smooth cost; between rounds the targets follow the jobs.
"""

import math
from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.compiling import kernel, rough_kernel
from sigmaq.scheduling.instance import Floats, Instance, Ints
from sigmaq.scheduling.timetable import Timetable


class Board(NamedTuple):
    """One cell for each machine and each subjob of its cluster; a machine's cells lie together."""

    first_member: Ints  # by cluster
    first_cell: Ints  # by cluster
    sequence: Ints  # the subjobs, grouped by cluster
    position: Ints  # by subjob
    machine: Ints  # by task, counted within its cluster
    tasks: Floats  # by cell: how many of the subjob's tasks the machine runs
    finish: Floats  # by cell: when the machine is through with the subjob
    softness: Floats  # by job: the total excess over its target
    target: Floats  # by job
    completion: Floats  # by job
    aim: Floats  # by position: its job's target
    stiffness: Floats  # by position: the cost of a squared second of excess
    ends: Floats  # scratch: one job's finishes


@kernel
def tally(instance: Instance, board: Board) -> None:
    """Fill the cells from `sequence` and `machine`, and set each job's completion and target."""
    for cell in range(len(board.tasks)):
        board.tasks[cell] = board.finish[cell] = 0.0
    for subjob in range(len(instance.job)):
        cluster = instance.cluster[subjob]
        for task in range(instance.first_task[subjob], instance.first_task[subjob + 1]):
            machine = board.machine[task]
            cell = _row(board, cluster, machine) + board.position[subjob]
            board.tasks[cell] += 1
            board.finish[cell] += instance.duration[task]
    for cluster in range(len(board.first_member) - 1):
        first = instance.first_machine[cluster]
        for machine in range(first, instance.first_machine[cluster + 1]):
            row, time = _row(board, cluster, machine - first), instance.free_at[machine]
            pace = 1 / instance.speed[machine]
            for position in range(board.first_member[cluster], board.first_member[cluster + 1]):
                time += board.finish[row + position] * pace
                board.finish[row + position] = time
    for job in range(len(instance.weight)):
        _aim(instance, board, job)


@kernel
def _row(board: Board, cluster: int, machine: int) -> int:
    """What to add to a position to find the machine's cell."""
    first, last = board.first_member[cluster], board.first_member[cluster + 1]
    return int(board.first_cell[cluster] + machine * (last - first) - first)


@kernel
def _aim(instance: Instance, board: Board, job: int) -> None:
    count, latest = 0, 0.0
    for subjob in range(instance.first_subjob[job], instance.first_subjob[job + 1]):
        cluster = instance.cluster[subjob]
        for machine in range(instance.first_machine[cluster + 1] - instance.first_machine[cluster]):
            cell = _row(board, cluster, machine) + board.position[subjob]
            if board.tasks[cell] > 0:
                board.ends[count] = board.finish[cell]
                latest = max(latest, board.finish[cell])
                count += 1
    target = latest - board.softness[job]
    for _ in range(4):  # Newton's method, on: the excesses add up to the softness
        excess, over = 0.0, 0
        for index in range(count):
            excess += max(board.ends[index] - target, 0.0)
            over += board.ends[index] > target
        target += (excess - board.softness[job]) / max(over, 1)
    board.completion[job], board.target[job] = latest, max(target, instance.due[job])
    for subjob in range(instance.first_subjob[job], instance.first_subjob[job + 1]):
        board.aim[board.position[subjob]] = board.target[job]
        board.stiffness[board.position[subjob]] = instance.weight[job] / (2 * board.softness[job])


@kernel
def anneal_tasks(
    instance: Instance, board: Board, picks: Ints, steps: int, heat: float, seed: int
) -> None:
    """Move or exchange tasks of the subjobs in `picks`."""
    np.random.seed(seed)
    while steps > 0:
        subjob = picks[int(np.random.random() * len(picks))]
        cluster, here = instance.cluster[subjob], board.position[subjob]
        first, last = instance.first_machine[cluster], board.first_member[cluster + 1]
        task = partner = _any_task(instance, subjob)
        source, there, draw = board.machine[task], here, np.random.random()
        steps -= 3
        if draw < 0.3:
            destination = int(np.random.random() * (instance.first_machine[cluster + 1] - first))
        else:
            if draw > 0.6:
                there = min(here + 1 + int(np.random.random() ** 2 * 12), last - 1)
            partner = _any_task(instance, board.sequence[there])
            destination = board.machine[partner]
        if destination == source:
            continue
        steps -= 3 + (last - here) // 16
        returned = 0.0 if partner == task else 1.0
        out, back = instance.duration[task], returned * instance.duration[partner]
        giver, taker = _row(board, cluster, source), _row(board, cluster, destination)
        slow, quick = instance.speed[first + source], instance.speed[first + destination]
        loss = _loss(board, giver, here, there, last, -out / slow, back / slow, -1.0, returned)
        loss += _loss(board, taker, here, there, last, out / quick, -back / quick, 1.0, -returned)
        job = instance.job[subjob]
        temperature = heat * instance.weight[job] * board.softness[job]
        if loss <= 0 or loss < -temperature * math.log(1 - np.random.random()):
            _shift(board, giver, here, last, -out / slow, -1.0)
            _shift(board, giver, there, last, back / slow, returned)
            _shift(board, taker, here, last, out / quick, 1.0)
            _shift(board, taker, there, last, -back / quick, -returned)
            board.machine[partner] = source
            board.machine[task] = destination


@kernel
def _any_task(instance: Instance, subjob: int) -> int:
    first = instance.first_task[subjob]
    return int(first + np.random.random() * (instance.first_task[subjob + 1] - first))


@kernel
def _loss(
    board: Board,
    row: int,
    here: int,
    there: int,
    last: int,
    delay: float,
    more_delay: float,
    tasks: float,
    more_tasks: float,
) -> float:
    """The rise in a machine's cost if it gains time and tasks `here`, and more of both `there`."""
    total = delay + more_delay
    if here == there:
        loss = _cell_loss(board, row, here, total, tasks + more_tasks)
    else:
        loss = _cell_loss(board, row, here, delay, tasks)
        loss += _span_loss(board, row, here + 1, there, delay)
        loss += _cell_loss(board, row, there, total, more_tasks)
    return loss + _span_loss(board, row, there + 1, last, total)


@kernel
def _cell_loss(board: Board, row: int, position: int, delay: float, tasks: float) -> float:
    excess = board.finish[row + position] - board.aim[position]
    before = max(excess, 0.0) * min(board.tasks[row + position], 1.0)
    after = max(excess + delay, 0.0) * min(board.tasks[row + position] + tasks, 1.0)
    return float(board.stiffness[position] * (after * after - before * before))


@rough_kernel
def _span_loss(board: Board, row: int, first: int, last: int, delay: float) -> float:
    loss = 0.0
    for step in range(last - first):
        position, cell = np.uint64(first + step), np.uint64(row + first + step)
        excess = board.finish[cell] - board.aim[position]
        before, after = max(excess, 0.0), max(excess + delay, 0.0)
        stiffness = min(board.tasks[cell], 1.0) * board.stiffness[position]
        loss += stiffness * (after * after - before * before)
    return loss


@kernel
def _shift(board: Board, row: int, first: int, last: int, delay: float, tasks: float) -> None:
    board.tasks[row + first] += tasks
    for cell in range(np.uint64(row + first), np.uint64(row + last)):
        board.finish[cell] += delay


@kernel
def run_through(instance: Instance, sequence: Ints, free: Floats, out: Timetable) -> None:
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
