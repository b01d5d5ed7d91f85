"""A search on the order in which single tasks are packed, for movable and wide ones.

One task's turn can decide which site it gets, or whether a host empties for a wide one. Its effects
fade with time, so changes that lie far apart are tried at once, and those that helped are kept.
"""

import numpy as np

from sigmaq.scheduling.dispatch.state import NONE
from sigmaq.scheduling.general.problem import Problem
from sigmaq.scheduling.instance import Floats, Ints
from sigmaq.scheduling.labels import greatest, totals
from sigmaq.scheduling.packing.packer import Packing
from sigmaq.scheduling.packing.repacker import Repacker

JOBS_PER_SHIFT = 40  # at least, in one trial
SPREAD = 1.5  # the standard deviation of the logarithm of a shift
JUSTIFIED = 0.25  # the share of trials that are justified too


def search_shifts(problem: Problem, repacker: Repacker, random: np.random.Generator) -> None:
    """Go on until the best packing is optimal, or `repacker` has spent its budget."""
    shifter, current = _Shifter(problem, random), repacker.best
    while current and not repacker.is_optimal:
        begins = shifter.stretches(current)
        stretch = begins.searchsorted(current.start, side="right") - 1
        hosts = repacker.hosts(current)
        shift = shifter.shifts(current, stretch)
        turns = shifter.after_parents(current, current.start + shift)
        # If every task could change host, one shift would unsettle all that follows.
        trial = repacker.in_order_of(turns, np.where(shift, NONE, hosts))
        if random.random() < JUSTIFIED:
            trial = repacker.justified(trial, homes=repacker.hosts(trial))
            turns = shifter.after_parents(current, trial.start)
        helped = shifter.gains(current, trial, begins) > 0
        if helped.any() and not helped.all():
            kept = helped[stretch]
            homes = np.where(kept, repacker.hosts(trial), hosts)
            chosen = repacker.in_order_of(np.where(kept, turns, current.start), homes)
            trial = min(chosen, trial, key=repacker.cost)
        if repacker.cost(trial) <= repacker.cost(current):
            current = trial


class _Shifter:
    def __init__(self, problem: Problem, random: np.random.Generator) -> None:
        self._instance = instance = problem.instance
        self._random = random
        sizes = np.diff(instance.first_task)
        self._job = instance.job.repeat(sizes)  # by task
        self._release = instance.release.repeat(sizes)  # by task
        self._is_parent = np.diff(problem.graph.first_edge) > 0
        self._first_task = instance.first_task[instance.first_subjob]
        self._stake = problem.graph.up(instance.weight) / np.diff(self._first_task)

    def stretches(self, packing: Packing) -> Floats:
        """When each of the stretches of time begins, in each of which one shift is made."""
        ends = np.sort(packing.completion)
        count = int((1 + len(ends) / JOBS_PER_SHIFT) ** (self._random.random() ** 0.5))
        cuts = (np.arange(count - 1) + self._random.uniform(0.5, 1.5)) * len(ends) / count
        return np.append(-np.inf, ends[cuts.astype(np.int64)])

    def shifts(self, packing: Packing, stretch: Ints) -> Floats:
        """By task: 0, but for one task or job of each stretch, which goes sooner or later."""
        random, job = self._random, self._job
        wait = packing.start - np.maximum(self._release, packing.opens[job])
        length = packing.end - packing.start
        sign, amount = [(-1, wait), (-1, wait + length), (1, length)][random.integers(3)]
        # The largest of each stretch wins a draw with odds in proportion to its stake.
        draw = np.sqrt(self._stake[job] * amount + 1e-300) / random.exponential(size=len(job))
        chosen = (draw == greatest(stretch, draw, stretch.max() + 1)[stretch]).nonzero()[0]
        shift = sign * amount[chosen] * random.lognormal(0.0, SPREAD, len(chosen))
        if random.random() < 0.5:
            return totals(chosen, shift, len(job))
        return totals(job[chosen], shift, len(packing.opens))[job]

    def after_parents(self, packing: Packing, turns: Floats) -> Floats:
        """The turns, kept on the same side of each parent's end as in the packing."""
        closes = np.where(self._is_parent, packing.completion, np.inf)
        return turns.clip(packing.opens[self._job], closes[self._job])

    def gains(self, before: Packing, after: Packing, begins: Floats) -> Floats:
        """By stretch: what the jobs that started in it have gained."""
        instance = self._instance
        was, now = (np.maximum(each.completion, instance.due) for each in (before, after))
        started = np.minimum.reduceat(before.start, self._first_task[:-1])
        stretch = begins.searchsorted(started, side="right") - 1
        return totals(stretch, instance.weight * (was - now), len(begins))
