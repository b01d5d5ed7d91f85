"""The search on each cluster's order. This file steers it, and `order_moves.py` makes the moves."""

from collections.abc import Iterator

import numpy as np

from sigmaq.kernels.arrays import Ints
from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures
from sigmaq.scheduling.problem.timetable import Timetable
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.search.order_moves import MACHINES_PER_STEP, Layout, State, anneal
from sigmaq.scheduling.search.sampling import picks_by

SHORT_QUEUE = 150  # Up to this many tasks at a cluster, each move is judged by a replay to the end.
EXACT_TEMPERATURE, EXACT_RUNS = 0.1, 6  # Temperatures are multiples of a move's median loss.
SWEEP_TEMPERATURE, SWEEPS = 0.002, 12
HORIZON = 3  # Otherwise a replay goes this many tasks for each machine past the move.
BAND = 12  # A sweep works on about this many subjobs for each cluster at a time.
MOST_SAVED = 4_000_000  # This limit on saved machine states bounds the memory used.

# Each piece of a run has the subjobs to move, the steps to spend and the temperature.
_Pieces = Iterator[tuple[Ints, int, float]]


def search_orders(best: Incumbent, budget: Budget, seeds: Iterator[int]) -> None:
    """Anneal the best orders in several runs, each starting where the last one ended."""
    instance, sequence, timetable = best.instance, best.sequence, best.timetable
    tasks = np.bincount(instance.cluster, np.diff(instance.first_task))
    machines = np.diff(instance.first_machine)[: len(tasks)]
    replays = budget.steps_left / float(tasks @ (1 + machines // MACHINES_PER_STEP))
    if replays < 4:
        return
    exact = tasks.max() <= SHORT_QUEUE
    layout = _layout(instance, best.measures, SHORT_QUEUE if exact else HORIZON)
    # A run of under a hundred replays is too short to recover from its own random moves.
    for left in range(int(min(EXACT_RUNS if exact else SWEEPS, 1 + replays / 100)), 0, -1):
        if budget.exhausted or best.is_optimal:
            return
        run = budget.share(1 / left)
        state = _state(instance, best.measures, layout, sequence, timetable)
        for picks, steps, relative_temperature in (_cool if exact else _sweep)(
            instance, timetable, run
        ):
            run.spend(
                anneal(instance, layout, state, picks, steps, relative_temperature, next(seeds))
            )
        sequence, timetable = state.sequence, best.offer(state.sequence)


def _cool(instance: Instance, timetable: Timetable, budget: Budget) -> _Pieces:
    """Anneal the whole schedule at once."""
    picks = picks_by(np.sqrt(instance.weight * timetable.completion)[instance.job])
    while not budget.exhausted:
        yield picks, budget.piece(20), EXACT_TEMPERATURE * (1 - budget.progress) ** 3


def _sweep(instance: Instance, timetable: Timetable, budget: Budget) -> _Pieces:
    """Improve one band of time after another, since a change disturbs everything after it."""
    by_time = timetable.start[instance.first_task[:-1]].argsort(kind="stable")
    stake = instance.weight * timetable.completion / np.maximum(np.diff(instance.first_subjob), 1)
    turns = (np.sqrt(stake)[instance.job[by_time]] + 1e-300).cumsum()
    reach = BAND * (len(instance.first_machine) - 1) // 2
    steps = budget.piece(max(50, 4 * len(by_time) // reach))
    while not budget.exhausted:
        middle = int(turns.searchsorted(budget.progress * turns[-1]))
        yield by_time[max(middle - reach, 0) : middle + reach], steps, SWEEP_TEMPERATURE


def _layout(instance: Instance, measures: Measures, horizon: int) -> Layout:
    machines, members = np.diff(instance.first_machine), np.diff(measures.first_member)
    owner, speed = np.arange(len(machines)).repeat(machines), instance.speed[measures.fastest]
    tier_last = np.flatnonzero(np.append((np.diff(speed) != 0) | (np.diff(owner) != 0), True))
    shift = (int(machines @ members) // MOST_SAVED).bit_length()
    return Layout(
        load=measures.load,
        first_member=measures.first_member,
        first_tier=owner[tier_last].searchsorted(np.arange(len(machines) + 1)),
        tier_end=tier_last + 1 - instance.first_machine[owner[tier_last]],
        tier_speed=speed[tier_last],
        first_saved=np.append(0, (((members >> shift) + 1) * machines).cumsum()),
        shift=shift,
        horizon=horizon,
    )


def _state(
    instance: Instance, measures: Measures, layout: Layout, sequence: Ints, timetable: Timetable
) -> State:
    machines = np.diff(instance.first_machine)
    owner = np.arange(len(machines)).repeat(machines)
    saved = np.empty(layout.first_saved[-1])
    first_states = np.arange(len(owner)) + (layout.first_saved - instance.first_machine)[owner]
    saved[first_states] = instance.free_at[np.lexsort((instance.free_at, -instance.speed, owner))]
    cost_time = np.maximum(timetable.completion, instance.due)
    typical_loss = float(np.median(instance.weight[instance.job] * measures.solo))
    return State(
        sequence=sequence.copy(),
        position=sequence.argsort(),
        end=np.maximum.reduceat(timetable.end, instance.first_task[:-1]),
        cost_time=cost_time,
        saved=saved,
        fresh=measures.first_member[:-1].copy(),
        free=np.empty(machines.max()),
        moves=np.empty((len(machines), 4), np.int64),
        old_end=np.empty(len(sequence)),
        old_cost_time=np.empty(len(sequence)),
        scale=np.log([typical_loss or 1.0]),
    )
