"""What finished tasks have shown about each kind of task."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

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


@lru_cache(maxsize=1024)
def kinds_of(label: str) -> tuple[Kind, Kind]:
    return Kind(label, stated=False), Kind(label, stated=True)


class History:
    def __init__(self) -> None:
        self._sums: OrderedDict[Kind, tuple[float, float]] = OrderedDict()  # work, base
        self._typical_log = math.log(FIRST_GUESS)
        self._typical_count = 0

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
        # A geometric mean, because durations span many orders of magnitude.
        self._typical_count = min(self._typical_count + 1, 5 * MEMORY)
        self._typical_log += (math.log(max(work, 1e-6)) - self._typical_log) / self._typical_count

    def level(self, kind: Kind) -> float:
        """The kind's level, or NaN where only `typical` is known."""
        if kind not in self._sums:
            return 1.0 if kind.stated else math.nan
        work, base = self._sums[kind]
        doubt = max(LEAST_EVIDENCE - base, 0.0)
        return (work + doubt) / (base + doubt)

    def classify(
        self, durations: Sequence[float | None], labels: Sequence[str | None] | None
    ) -> tuple[Kind, Sequence[float]]:
        """A subjob's kind and its tasks' base durations."""
        distinct = set(labels or [None])
        stated = [duration for duration in durations if duration is not None]
        if len(distinct) == 1 and len(stated) == len(durations):
            return Kind(distinct.pop(), True), stated
        if len(distinct) == 1 and not stated:
            return Kind(distinct.pop(), False), [1.0] * len(durations)

        # Tasks of several kinds share one scale, so their levels go into their bases.
        guesses = [
            self.level(Kind(label, duration is not None)) * (1.0 if duration is None else duration)
            for duration, label in zip(durations, labels or [None] * len(durations), strict=True)
        ]
        known = [guess for guess in guesses if not math.isnan(guess)]
        if not known:
            return UNKNOWN, [1.0] * len(durations)
        mean = sum(known) / len(known) or self.typical
        return AS_STATED, [mean if math.isnan(guess) else guess for guess in guesses]

    def _add(self, kind: Kind, work: float, base: float) -> None:
        old_work, old_base = self._sums.pop(kind, (0.0, 0.0))
        kept = 1 - 1 / MEMORY
        self._sums[kind] = (old_work * kept + work, old_base * kept + base)
        if len(self._sums) > CAPACITY:
            self._sums.popitem(last=False)
