"""The offline search on each task's machine. This file steers it, and `task_moves.py` moves tasks.

A job's *softness* is the total time by which machines may run past its target. It shrinks round by
round, so that the search's smooth cost approaches the true objective.
"""

from collections.abc import Iterator

import numpy as np

from sigmaq.kernels.arrays import Ints
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.orderings.ordering import sequence_of
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.timetable import Timetable
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.search.sampling import picks_by
from sigmaq.scheduling.search.task_moves import TaskState, anneal_tasks, recompute, time_tasks

SOFTEST, HARDEST = 0.08, 0.0005  # Softness falls between these shares of the job's completion time.
TEMPERATURE = 0.006  # The temperature is this times a job's weight × softness.
ROUNDS = 150
MOST_CELLS = 6_000_000  # This limit on subjobs × their clusters' machines bounds the memory used.


def search_tasks(best: Incumbent, budget: Budget, seeds: Iterator[int]) -> None:
    """Move tasks between machines, and offer the best placement met. Releases must all be 0."""
    instance, scale = best.instance, np.maximum(best.timetable.completion, 1e-100)
    machines = np.diff(instance.first_machine)
    cells = machines * np.diff(best.measures.first_member)
    recompute_steps = int(cells.sum() + len(instance.duration)) // 2 + 2_000
    if cells.sum() > MOST_CELLS or budget.steps_left < 10 * recompute_steps:
        return
    state = _initial_state(best, cells)
    width = np.minimum(np.diff(instance.first_task), machines[instance.cluster])
    part = width / np.bincount(instance.job, width)[instance.job]
    picks = picks_by(((instance.weight * scale)[instance.job] * part) ** 0.8)
    round_steps = max(budget.steps_left / ROUNDS, 2 * recompute_steps)
    while not (budget.exhausted or best.is_optimal):
        state.softness[:] = scale * SOFTEST * (HARDEST / SOFTEST) ** budget.progress
        _reorder(instance, state)
        budget.spend(recompute_steps)
        if (instance.weight * np.maximum(state.completion, instance.due)).sum() < best.objective:
            _offer(best, state)
        moves = budget.share(1, round_steps)
        while not moves.exhausted:
            steps = moves.piece(1)
            anneal_tasks(instance, state, picks, steps, TEMPERATURE, next(seeds))
            moves.spend(steps)
    _reorder(instance, state)
    _offer(best, state)


def _reorder(instance: Instance, state: TaskState) -> None:
    state.sequence[:] = sequence_of(instance, state.target.argsort(kind="stable"))
    state.position[state.sequence] = np.arange(len(state.sequence))
    recompute(instance, state)


def _offer(best: Incumbent, state: TaskState) -> None:
    """Offer the state's placement with the best orders, which remain good ones for List-LPT."""
    instance, timetable = best.instance, Timetable.blank(best.instance)
    timetable.machine[:] = state.machine
    # Running each machine's jobs in the order that they end can only bring ends forward.
    sequence = sequence_of(instance, np.maximum(state.completion, instance.due).argsort())
    time_tasks(instance, sequence, instance.free_at.copy(), timetable)
    best.offer(best.sequence, timetable)


def _initial_state(best: Incumbent, cells: Ints) -> TaskState:
    instance = best.instance
    jobs, subjobs = len(instance.weight), len(instance.job)
    return TaskState(
        first_member=best.measures.first_member,
        first_cell=np.append(0, cells.cumsum()),
        sequence=np.empty(subjobs, np.int64),
        position=np.empty(subjobs, np.int64),
        machine=best.timetable.machine.copy(),
        tasks=np.empty(cells.sum()),
        finish=np.empty(cells.sum()),
        softness=np.empty(jobs),
        target=np.maximum(best.timetable.completion, instance.due),
        completion=np.empty(jobs),
        target_at=np.empty(subjobs),
        stiffness=np.empty(subjobs),
        ends=np.empty(len(instance.speed)),
    )
