"""How much work a solver may still do: in seconds, in steps, or until it is told to stop."""

import math
from collections.abc import Callable
from time import perf_counter

STEPS_PER_SECOND = 5e7  # rough; it sizes pieces of work and never decides when time is up
PIECE = 200_000  # steps between looks at the clock: a few milliseconds


class Budget:
    """A step is about the work of placing one task. Steps alone give a repeatable result."""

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
        """A part of what is left, of `at_most` so many steps. Spending it spends this one too."""
        steps = min(fraction * (self._steps - self._spent), at_most)
        return Budget(fraction * self.seconds_left, steps, self._should_stop, self)

    def less(self, seconds: float) -> "Budget":
        """What is left, but for so many seconds."""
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
        """An estimate, where there is a time limit."""
        return max(min(self._steps - self._spent, self.seconds_left * STEPS_PER_SECOND), 0.0)

    @property
    def interrupted(self) -> bool:
        """Whether time is up or the caller wants an answer now, whatever steps are left."""
        return not self.seconds_left or bool(self._should_stop and self._should_stop())

    @property
    def exhausted(self) -> bool:
        return self._spent >= self._steps or self.interrupted

    @property
    def progress(self) -> float:
        """From 0 to 1, by whichever limit is nearer."""
        if not self._spent:
            return 0.0
        elapsed = (perf_counter() - self._began) / self._seconds
        return min(max(self._spent / self._steps, elapsed), 1.0)

    def piece(self, parts: int = 50) -> int:
        """How many steps to take before looking again."""
        whole = min(self._steps, self._seconds * STEPS_PER_SECOND)
        return int(min(PIECE, whole / parts)) + 1
