"""What finished tasks have shown about each kind of task."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from copy import copy
from functools import lru_cache
from itertools import repeat
from typing import NamedTuple

import numpy as np

from sigmaq.backlog.jobs import NewSubjob
from sigmaq.kernels.arrays import Floats

CAPACITY = 50_000  # labels; the one that finished longest ago is forgotten first
MEMORY = 20  # tasks: a level follows about this many of the latest
FIRST_GUESS = 1.0  # seconds, until any task at all has finished
# Seconds of stated work that it takes to be believed, so that overheads do not rescale tiny tasks.
LEAST_EVIDENCE = 0.05


class Kind(NamedTuple):
    """Tasks that share a level: the factor from their base durations to their real ones."""

    label: str | None
    stated: bool  # if so the base is the stated duration, and otherwise 1


AS_STATED = Kind(None, True)
UNKNOWN = Kind(None, False)


class Bases(NamedTuple):
    """A subjob's kind and its tasks' base durations."""

    kind: Kind
    seconds: float | Floats  # one for all of its tasks, or one for each of its `durations`
    mixed: bool = False  # whether its tasks have several labels, and yet share one scale


@lru_cache(maxsize=1024)
def kinds_of(label: str) -> tuple[Kind, Kind]:
    return Kind(label, stated=False), Kind(label, stated=True)


class History:
    """Moving averages of real durations, for each kind of task and for all tasks together."""

    def __init__(self) -> None:
        self._sums: OrderedDict[Kind, tuple[float, float]] = OrderedDict()  # work, base
        self._typical_log = math.log(FIRST_GUESS)
        self._typical_count = 0

    def copy(self) -> "History":
        twin = copy(self)
        twin._sums = self._sums.copy()
        return twin

    @property
    def typical(self) -> float:
        """The seconds to expect of a task about which nothing is known."""
        return math.exp(self._typical_log)

    def remember(self, kind: str | None, stated: float | None, work: float) -> None:
        """Learn from a task that took `work` seconds at speed 1."""
        self.learn_kind(kind, stated, work)
        self.learn_typical(work)

    def learn_kind(self, label: str | None, stated: float | None, work: float) -> None:
        if label is not None:
            guessed, as_stated = kinds_of(label)
            self._add(guessed, work, 1.0)
            if stated:
                self._add(as_stated, work, stated)

    def learn_typical(self, work: float) -> None:
        # The mean is geometric, because durations span many orders of magnitude.
        self._typical_count = min(self._typical_count + 1, 5 * MEMORY)
        self._typical_log += (math.log(max(work, 1e-6)) - self._typical_log) / self._typical_count

    def level(self, kind: Kind) -> float:
        """The kind's level, or NaN where only `typical` is known."""
        if kind not in self._sums:
            return 1.0 if kind.stated else math.nan
        work, base = self._sums[kind]
        doubt = max(LEAST_EVIDENCE - base, 0.0)
        return (work + doubt) / (base + doubt)

    def classify(self, subjob: NewSubjob) -> Bases:
        """Return the subjob's kind and base durations.

        A subjob may have millions of tasks, so no step here loops over them in Python.
        """
        durations, labels = subjob.durations, subjob.kinds
        label = labels[0] if labels else None
        one_label = not labels or labels.count(label) == len(labels)
        first = durations[0]
        if one_label and first == durations[-1] and durations.count(first) == len(durations):
            return Bases(Kind(label, first is not None), 1.0 if first is None else first)
        stated = np.array(durations, np.float64)  # None becomes NaN
        unstated = np.isnan(stated)
        if one_label and not unstated.any():
            return Bases(Kind(label, True), stated)

        # Tasks of several kinds share one scale, so their levels go into their bases.
        labels = labels if labels and not one_label else [label]
        guesses = stated * self._levels(labels, stated=True) if not unstated.all() else stated
        if unstated.any():
            guesses = np.where(unstated, self._levels(labels, stated=False), guesses)
        known = ~np.isnan(guesses)
        if not known.any():
            return Bases(UNKNOWN, 1.0)
        if not known.all():
            counts = known if subjob.counts is None else known * subjob.counts
            work = (guesses * counts)[known].cumsum()[-1]
            guesses[~known] = work / counts.sum() or self.typical
        return Bases(AS_STATED, guesses, mixed=not one_label)

    def _levels(self, labels: Sequence[str | None], stated: bool) -> float | Floats:
        """By task: the level of its label, or one level for all if none of them is known."""
        distinct = set(labels)
        if len(distinct) > len(self._sums):
            distinct &= {kind.label for kind in self._sums}
        kinds = (Kind(label, stated) for label in distinct)
        known = {kind.label: self.level(kind) for kind in kinds if kind in self._sums}
        default = self.level(Kind(None, stated))
        if not known:
            return default
        return np.fromiter(map(known.get, labels, repeat(default)), np.float64, len(labels))

    def _add(self, kind: Kind, work: float, base: float) -> None:
        old_work, old_base = self._sums.pop(kind, (0.0, 0.0))
        kept = 1 - 1 / MEMORY
        self._sums[kind] = (old_work * kept + work, old_base * kept + base)
        if len(self._sums) > CAPACITY:
            self._sums.popitem(last=False)
