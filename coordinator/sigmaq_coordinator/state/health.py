"""Notices a worker that fails what others complete, and rests it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sigmaq.model.subjob import Sites

# What makes tasks alike: their subjob's id, or their sites and kind.
Label = int | tuple[Sites, str]

LEAST_STREAK = 3  # failures in a row
_CHANCE = 0.001  # a worker is rested once its streak is this unlikely to be bad luck
_FIRST_REST_SECONDS, _LONGEST_REST_SECONDS = 10.0, 600.0
_LABELS = 1024  # the oldest is forgotten first


@dataclass(slots=True)
class _Tally:
    successes: int = 0
    failures: int = 0
    streak: int = 0
    since: float = 0.0  # its latest success or, in a streak, the streak's first failure


class Rest(NamedTuple):
    until: float
    label: Label | None = None  # None once a new epoch has forgotten the evidence
    seconds: float = 0.0


class Health:
    """Tracks each worker's failures. A worker's rest doubles each time, until it succeeds again."""

    def __init__(self) -> None:
        self.resting: dict[str, Rest] = {}
        # Each worker's latest rest is kept until the worker succeeds at a task with that label.
        self._rested: dict[str, Rest] = {}
        self._tallies: dict[Label, dict[str, _Tally]] = {}

    def succeeded(self, worker: str, labels: Sequence[Label], now: float) -> None:
        for label in labels:
            tally = self._tally(label, worker)
            tally.successes += 1
            tally.streak = 0
            tally.since = now
        if worker in self._rested and self._rested[worker].label in labels:
            del self._rested[worker]

    def failed(
        self,
        worker: str,
        labels: Sequence[Label],
        now: float,
        outlasting: Callable[[Label], Collection[str]],
    ) -> list[str]:
        """Returns the workers whose rest has begun or ended.

        `outlasting` gives the worker of each running task that has got further than this one did.
        """
        changed = []
        for label in labels:
            own = self._tally(label, worker)
            own.failures += 1
            own.streak += 1
            if own.streak == 1:
                own.since = now
            if own.streak < LEAST_STREAK or worker in self.resting:
                continue
            failure_rate = self._failure_rate_elsewhere(label, own.since, outlasting(label))
            if failure_rate is None:  # No other worker does better, so the tasks are at fault.
                changed += self._acquit(label)
            elif (own.successes + 1) * failure_rate**own.streak < _CHANCE:
                self._rest(worker, label, now)
                changed.append(worker)
        return changed

    def end_rests(self, now: float) -> bool:
        over = [worker for worker, rest in self.resting.items() if rest.until <= now]
        for worker in over:
            del self.resting[worker]
        return bool(over)

    def forget(self, worker: str) -> None:
        self.resting.pop(worker, None)
        self._rested.pop(worker, None)
        for tallies in self._tallies.values():
            tallies.pop(worker, None)

    def _failure_rate_elsewhere(
        self, label: Label, since: float, running: Collection[str]
    ) -> float | None:
        """Estimate how often tasks with this label fail on the workers that are not failing.

        Return None if none of those workers has succeeded since `since` or is among `running`.
        """
        tallies = self._tallies[label]
        failing = {worker for worker, tally in tallies.items() if tally.streak >= LEAST_STREAK}
        sound = [tally for worker, tally in tallies.items() if worker not in failing]
        going = sum(worker not in failing for worker in running)
        if not (going or any(tally.since >= since and not tally.streak for tally in sound)):
            return None
        failures = sum(tally.failures for tally in sound)
        return (failures + 1) / (failures + sum(tally.successes for tally in sound) + going + 2)

    def _rest(self, worker: str, label: Label, now: float) -> None:
        last = self._rested[worker].seconds if worker in self._rested else 0.0
        seconds = min(max(2 * last, _FIRST_REST_SECONDS), _LONGEST_REST_SECONDS)
        self.resting[worker] = self._rested[worker] = Rest(now + seconds, label, seconds)

    def _acquit(self, label: Label) -> list[str]:
        """End the rests that tasks with this label caused, and return the workers concerned."""
        cleared = [worker for worker, rest in self.resting.items() if rest.label == label]
        for worker in cleared:
            del self.resting[worker]
            self._rested.pop(worker, None)
        return cleared

    def _tally(self, label: Label, worker: str) -> _Tally:
        if (tallies := self._tallies.get(label)) is None:
            tallies = self._tallies[label] = {}
            if len(self._tallies) > _LABELS:
                del self._tallies[next(iter(self._tallies))]
        return tallies.get(worker) or tallies.setdefault(worker, _Tally())
