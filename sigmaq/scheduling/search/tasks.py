"""The search on each task's machine: how soft the targets are, round by round."""

from collections.abc import Iterator

import numpy as np

from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.instance import Instance, Ints
from sigmaq.scheduling.orderings import sequence_of
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.search.sampling import picks_by
from sigmaq.scheduling.search.task_moves import Board, anneal_tasks, run_through, tally
from sigmaq.scheduling.timetable import Timetable

SOFTEST, HARDEST = 0.08, 0.0005  # the excess that a job's target allows, over its completion time
HEAT = 0.006  # in a job's weight × softness
ROUNDS = 150
MOST_CELLS = 6_000_000  # subjobs × their clusters' machines, which bounds the memory used


def search_tasks(best: Incumbent, budget: Budget, seeds: Iterator[int]) -> None:
    """Move tasks between machines, and offer the best placement met. Releases must all be 0."""
    instance, scale = best.instance, np.maximum(best.timetable.completion, 1e-100)
    machines = np.diff(instance.first_machine)
    cells = machines * np.diff(best.measures.first_member)
    tally_steps = int(cells.sum() + len(instance.duration)) // 2 + 2_000
    if cells.sum() > MOST_CELLS or budget.steps_left < 10 * tally_steps:
        return
    board = _board(best, cells)
    width = np.minimum(np.diff(instance.first_task), machines[instance.cluster])
    part = width / np.bincount(instance.job, width)[instance.job]
    picks = picks_by(((instance.weight * scale)[instance.job] * part) ** 0.8)
    round_steps = max(budget.steps_left / ROUNDS, 2 * tally_steps)
    while not (budget.exhausted or best.is_optimal):
        board.softness[:] = scale * SOFTEST * (HARDEST / SOFTEST) ** budget.progress
        _reorder(instance, board)
        budget.spend(tally_steps)
        if (instance.weight * np.maximum(board.completion, instance.due)).sum() < best.objective:
            _offer(best, board)
        moves = budget.share(1, round_steps)
        while not moves.exhausted:
            steps = moves.piece(1)
            anneal_tasks(instance, board, picks, steps, HEAT, next(seeds))
            moves.spend(steps)
    _reorder(instance, board)
    _offer(best, board)


def _reorder(instance: Instance, board: Board) -> None:
    board.sequence[:] = sequence_of(instance, board.target.argsort(kind="stable"))
    board.position[board.sequence] = np.arange(len(board.sequence))
    tally(instance, board)


def _offer(best: Incumbent, board: Board) -> None:
    """Offer the board's placement beside the best orders, which List-LPT still does well by."""
    instance, timetable = best.instance, Timetable.blank(best.instance)
    timetable.machine[:] = board.machine
    # Running each machine's jobs in the order that they end can only bring ends forward.
    sequence = sequence_of(instance, np.maximum(board.completion, instance.due).argsort())
    run_through(instance, sequence, instance.free_at.copy(), timetable)
    best.offer(best.sequence, timetable)


def _board(best: Incumbent, cells: Ints) -> Board:
    instance = best.instance
    jobs, subjobs = len(instance.weight), len(instance.job)
    return Board(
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
        aim=np.empty(subjobs),
        stiffness=np.empty(subjobs),
        ends=np.empty(len(instance.speed)),
    )
