"""`auto`'s searches for pipelines: on the orders that workers follow, and on the placement."""

import math
from collections.abc import Iterable

import numpy as np

from sigmaq.scheduling.budget import Budget
from sigmaq.scheduling.dispatch.playing import play_pipelines
from sigmaq.scheduling.instance import Floats, Ints
from sigmaq.scheduling.orderings import sequence_by, sequence_of
from sigmaq.scheduling.pipelines.packing import BudgetSpentError, Packer, Packing
from sigmaq.scheduling.pipelines.problem import Pipelines
from sigmaq.scheduling.pipelines.ranking import LEAD, order_by_targets
from sigmaq.scheduling.placement import Timetable
from sigmaq.scheduling.search.incumbent import Incumbent

TRIAL_STEPS, PLAY_STEPS = 20_000, 15  # what playing an order costs: once, and for each task
SHAKE = 0.3  # the standard deviation of the logarithm of a factor on a job's end
NEARLY = 0.01  # a placement this much worse than the one in hand gets another pass
HEAT = 0.003  # the share of the objective that a move may lose, at first


def offer(best: Incumbent, pipelines: Pipelines, sequence: Ints, budget: Budget) -> float:
    """Offer what workers would make of the orders, and return its objective."""
    timetable = best.offer(sequence, play_pipelines(pipelines, sequence, None))
    budget.spend(TRIAL_STEPS + PLAY_STEPS * len(timetable.end))
    return timetable.objective(pipelines.instance)


def search_targets(
    best: Incumbent, pipelines: Pipelines, target: Floats, budget: Budget, seed: int
) -> tuple[Floats, Floats]:
    """Move the times at which jobs should end, and the leads. Returns the best of both."""
    random, least = np.random.default_rng(seed), math.inf
    trial = kept = target, np.full(len(target), LEAD)
    while not (budget.exhausted or best.is_optimal):
        sequence = sequence_of(pipelines.instance, order_by_targets(pipelines, *trial))
        objective = offer(best, pipelines, sequence, budget)
        if objective <= least:
            kept, least = trial, objective
        target, lead = kept
        factor = _shaken(pipelines, target, random)
        if random.random() < 0.5:
            trial = target * factor, lead
        else:
            trial = target, np.where(factor[pipelines.owner] == 1, lead, random.random())
    return kept


def search_placement(
    best: Incumbent, pipelines: Pipelines, starts: Iterable[Ints], budget: Budget, seed: int
) -> None:
    """Pack the tasks in each order of `starts`, then move some jobs' ends and justify."""
    search, instance = _Placing(pipelines, budget), pipelines.instance
    random = np.random.default_rng(seed)
    try:
        search.settle(best.timetable)
        for jobs in starts:
            search.start(jobs)
        current = search.best
        while current and not math.isclose(search.cost(current), best.lower_bound):
            bar = search.cost(current) * (1 + HEAT * random.random() * (1 - budget.progress))
            trial = search.justified(current, _shaken(pipelines, current.completion, random))
            if search.cost(trial) < bar * (1 + NEARLY):
                trial = search.justified(trial)
            if search.cost(trial) <= bar:
                current = trial
    except BudgetSpentError:
        pass
    if timetable := search.timetable():
        starts = np.minimum.reduceat(timetable.start, instance.first_task[:-1])
        best.offer(sequence_by(instance, starts), timetable)


class _Placing:
    """Packs tasks, and remembers the best packing."""

    def __init__(self, pipelines: Pipelines, budget: Budget) -> None:
        self._instance = pipelines.instance
        self._budget = budget
        self._packer = Packer(pipelines)
        # Ties in time are broken by this order, which keeps parents first.
        self._tasks = self._packer.tasks_of(pipelines.graph.order)
        self.best: Packing | None = None

    def cost(self, packing: Packing) -> float:
        instance = self._instance
        return float((instance.weight * np.maximum(packing.completion, instance.due)).sum())

    def start(self, jobs: Ints) -> None:
        self.settle(self._forwards(self._packer.tasks_of(jobs)))

    def settle(self, placed: Packing | Timetable) -> None:
        self.justified(self.justified(placed))

    def justified(self, placed: Packing | Timetable, factor: Floats | float = 1.0) -> Packing:
        """Push every task as late as its job's end times `factor` allows, and then back again.

        That closes gaps, and gives what can wait to the tasks that cannot.
        """
        instance = self._instance
        end = np.maximum(placed.completion, instance.due) * factor
        deadline = np.where(instance.weight > 0, end, end.max())
        late = self._packer.backwards(self._by(placed.end), deadline, self._budget)
        return self._forwards(self._by(-late.end))

    def timetable(self) -> Timetable | None:
        return self.best and self._packer.timetable(self._by(self.best.start), self.best)

    def _forwards(self, tasks: Ints) -> Packing:
        packing = self._packer.forwards(tasks, self._budget)
        if self.best is None or self.cost(packing) < self.cost(self.best):
            self.best = packing
        return packing

    def _by(self, time: Floats) -> Ints:
        self._budget.spend(TRIAL_STEPS // 4 + len(time))
        return self._tasks[time[self._tasks].argsort(kind="stable")]


def _shaken(pipelines: Pipelines, end: Floats, random: np.random.Generator) -> Floats:
    """By job: 1, or a random factor for a few jobs or groups that have much at stake."""
    stake = ((pipelines.instance.weight * end) ** 0.7).cumsum()
    count = int((1 + pipelines.group_count / 30) ** random.random())
    jobs = stake.searchsorted(random.random(count) * stake[-1])
    label = pipelines.group if random.random() < 0.5 else pipelines.owner
    factor = np.ones(len(end))
    factor[label[jobs]] = random.lognormal(0.0, SHAKE, count)
    return factor[label]
