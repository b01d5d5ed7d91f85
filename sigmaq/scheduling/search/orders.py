"""The search on each cluster's order: where and how hot to anneal."""

from collections.abc import Iterator

import numpy as np

from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.instance import Instance, Ints
from sigmaq.scheduling.measures import Measures
from sigmaq.scheduling.placement import Timetable
from sigmaq.scheduling.search.incumbent import Incumbent
from sigmaq.scheduling.search.order_moves import MACHINES_PER_STEP, Layout, State, anneal
from sigmaq.scheduling.search.sampling import picks_by

SHORT_QUEUE = 150  # tasks; up to here a cluster is replayed to its end, and moves judged exactly
EXACT_HEAT, EXACT_RUNS = 0.15, 6
SWEEP_HEAT, SWEEPS = 0.002, 6
HORIZON = 3  # tasks for each machine
BAND = 10  # subjobs for each cluster
MOST_SAVED = 4_000_000  # machine free times, which bounds the memory used


def search_orders(best: Incumbent, budget: Budget, seeds: Iterator[int]) -> None:
    instance = best.instance
    tasks = np.bincount(instance.cluster, np.diff(instance.first_task))
    machines = np.diff(instance.first_machine)[: len(tasks)]
    replay_steps = float(tasks @ (1 + machines // MACHINES_PER_STEP))
    if budget.steps_left < 4 * replay_steps:
        return
    exact = tasks.max() <= SHORT_QUEUE
    layout = _layout(instance, best.measures, 2 * SHORT_QUEUE if exact else HORIZON)
    # A run that can afford only a few replays would not get back to where it began.
    runs = int(min(EXACT_RUNS if exact else SWEEPS, 1 + budget.steps_left / (100 * replay_steps)))
    sequence, timetable = best.sequence, best.timetable
    for left in range(runs, 0, -1):
        if budget.exhausted or best.is_optimal:
            return
        state = _state(instance, best.measures, layout, sequence, timetable)
        run = _cool if exact else _sweep
        run(instance, layout, state, timetable, budget.share(1 / left), seeds)
        sequence, timetable = state.sequence, best.offer(state.sequence)


def _cool(
    instance: Instance,
    layout: Layout,
    state: State,
    timetable: Timetable,
    budget: Budget,
    seeds: Iterator[int],
) -> None:
    """Anneal the whole schedule at once."""
    picks = picks_by(np.sqrt(instance.weight * timetable.completion)[instance.job])
    while not budget.exhausted:
        heat = EXACT_HEAT * (1 - budget.progress) ** 3
        budget.spend(anneal(instance, layout, state, picks, budget.piece(20), heat, next(seeds)))


def _sweep(
    instance: Instance,
    layout: Layout,
    state: State,
    timetable: Timetable,
    budget: Budget,
    seeds: Iterator[int],
) -> None:
    """Improve one band of time after another, since a change unsettles all that follows it."""
    first_start = timetable.start[instance.first_task[:-1]]
    by_time = state.sequence[first_start[state.sequence].argsort(kind="stable")]
    stake = instance.weight * timetable.completion / np.maximum(np.diff(instance.first_subjob), 1)
    bands = np.sqrt(stake)[instance.job[by_time]] + 1e-300
    turns, reach = bands.cumsum() / bands.sum(), BAND * len(state.fresh) // 2
    parts = max(50, 4 * len(by_time) // reach)
    while not budget.exhausted:
        middle = int(turns.searchsorted(budget.progress))
        band = by_time[max(middle - reach, 0) : middle + reach]
        steps = budget.piece(parts)
        budget.spend(anneal(instance, layout, state, band, steps, SWEEP_HEAT, next(seeds)))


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
    charged = np.maximum(timetable.completion, instance.due)
    typical_loss = float(np.median(instance.weight[instance.job] * measures.solo))
    return State(
        sequence=sequence.copy(),
        position=sequence.argsort(),
        end=np.maximum.reduceat(timetable.end, instance.first_task[:-1]),
        charged=charged,
        saved=saved,
        fresh=measures.first_member[:-1].copy(),
        free=np.empty(machines.max()),
        moves=np.empty((len(machines), 4), np.int64),
        old_end=np.empty(len(sequence)),
        old_charged=np.empty(len(sequence)),
        scale=np.log([typical_loss or 1.0]),
    )
