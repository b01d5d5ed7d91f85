"""A limit on a solver's work: in seconds, in steps, or until its caller says stop."""

import math
from collections.abc import Callable
from time import perf_counter

STEPS_PER_SECOND = 5e7  # This rough rate sizes pieces of work, and never decides when time is up.
PIECE = 200_000  # A kernel returns after this many steps, a few milliseconds, to check the time.


class Budget:
    """A step is about the work of placing one task. A limit in steps gives repeatable results."""

    def __init__(
        self,
        seconds: float | None = None,
        steps: float | None = None,
        should_stop: Callable[[], bool] | None = None,
        whole: "Budget | None" = None,
    ) -> None:
        self._seconds = math.inf if seconds is None else seconds
        self._steps = math.inf if steps is None else steps
        self._should_stop, self._whole = should_stop, whole
        self._began, self._spent = perf_counter(), 0.0

    def share(self, fraction: float, at_most: float = math.inf) -> "Budget":
        """Return a fraction of what is left. Steps spent from it count against this budget."""
        steps = min(fraction * (self._steps - self._spent), at_most)
        return Budget(fraction * self.seconds_left, steps, self._should_stop, self)

    def less(self, seconds: float) -> "Budget":
        """Return what is left of this budget, with its time limit shortened by `seconds`."""
        left = max(self.seconds_left - seconds, 0.0)
        return Budget(left, self._steps - self._spent, self._should_stop, self)

    def spend(self, steps: float) -> None:
        self._spent += steps
        if self._whole is not None:
            self._whole.spend(steps)

    @property
    def seconds_left(self) -> float:
        return max(self._seconds - (perf_counter() - self._began), 0.0)

    @property
    def steps_left(self) -> float:
        """Return the steps that remain. Under a time limit, that is an estimate."""
        return max(min(self._steps - self._spent, self.seconds_left * STEPS_PER_SECOND), 0.0)

    @property
    def interrupted(self) -> bool:
        """Return whether time is up or the caller said stop, whatever steps are left."""
        return not self.seconds_left or bool(self._should_stop and self._should_stop())

    @property
    def exhausted(self) -> bool:
        return self._spent >= self._steps or self.interrupted

    @property
    def progress(self) -> float:
        """Return the share that is spent, from 0 to 1, of whichever limit is nearer."""
        if not self._spent:
            return 0.0
        elapsed = (perf_counter() - self._began) / self._seconds
        return min(max(self._spent / self._steps, elapsed), 1.0)

    def piece(self, parts: int = 50) -> int:
        """Return how many steps to take before checking the budget again."""
        whole = min(self._steps, self._seconds * STEPS_PER_SECOND)
        return int(min(PIECE, whole / parts)) + 1
