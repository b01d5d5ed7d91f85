"""A log of the latest submissions, from which the reserve is sized."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sigmaq.online.columns import copied, floats
from sigmaq.scheduling.instance import Floats

WINDOW = 256  # submissions
LEAST_SUBMISSIONS = 4  # fewer are not a stream
SAMPLE = 16  # jobs that stand for a larger submission
# The stream has stopped after a silence of this many mean gaps, or this share of the window.
SILENT_GAPS, SILENT_SHARE = 8, 0.25


class Arrival(NamedTuple):
    """One subjob, as estimated when it came."""

    cluster: int
    copies: float  # how many subjobs it stands for
    weight: float  # its job's
    work: float
    longest: float  # of its tasks
    job_work: float
    job_longest: float


class Recent(NamedTuple):
    arrivals: Floats  # a row for each, with the columns of `Arrival`
    seconds: float  # over which they came
    lapses_in: float  # seconds, unless more come


class Arrivals:
    def __init__(self) -> None:
        self._submissions: deque[tuple[float, int]] = deque()  # its time, its cells
        self._cells = floats()

    def record(self, time: float, arrivals: Sequence[Arrival]) -> None:
        cells = [cell for arrival in arrivals for cell in arrival]
        self._cells.fromlist(cells)
        self._submissions.append((time, len(cells)))
        if len(self._submissions) > WINDOW:
            del self._cells[: self._submissions.popleft()[1]]

    @property
    def lapses_at(self) -> float:
        """When the stream counts as stopped, unless more arrives."""
        if len(self._submissions) < LEAST_SUBMISSIONS:
            return -np.inf
        first, last = self._submissions[0][0], self._submissions[-1][0]
        share = max(SILENT_GAPS / (len(self._submissions) - 1), SILENT_SHARE)
        return last + share * (last - first)

    def recent(self, now: float) -> Recent | None:
        if now >= self.lapses_at or now <= self._submissions[0][0]:
            return None
        # The newest submission is what is being planned, and no evidence that more will follow.
        cells = copied(self._cells)[: len(self._cells) - self._submissions[-1][1]]
        rows = cells.reshape(-1, len(Arrival._fields))
        return Recent(rows, now - self._submissions[0][0], self.lapses_at - now)
