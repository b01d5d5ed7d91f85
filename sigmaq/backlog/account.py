"""What the reserve has cost and saved, which limits what it may cost next.

Every amount is in weighted seconds of flow. Old entries fade, so that neither an old success nor
an old loss rules a workload that has since changed.
"""

from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints

MEMORY = 1024  # submissions, over which an entry fades to 1/e
STAKED = 0.5  # the share of savings that may be spent again; the rest stays won
MOST_CONFIDENCE = 2.0


class Holds(NamedTuple):
    """Stretches of time in which a plan keeps machines from a subjob that could use them."""

    cluster: Ints
    machines: Ints
    start: Floats  # seconds from the plan
    end: Floats
    rate: Floats  # the cost of a second

    def cost(self, seconds: float) -> float:
        """Return what the holds cost in the first `seconds` after the plan."""
        return float(self.rate @ np.maximum(np.minimum(self.end, seconds) - self.start, 0.0))


class Statement(NamedTuple):
    """What one plan adds to the account."""

    time: float
    allowance: float  # The jobs that are new in this plan let the reserve risk this much.
    saved: float  # The new jobs gained this much from machines that had been kept back.
    holds: Holds
    lapses_in: float  # seconds for which the holds may stand


class Funds(NamedTuple):
    """The account as a plan finds it."""

    balance: float
    confidence: float  # the factor on expected gains: above 1 once savings exceed costs
    held: Ints  # by cluster: the machines that were being kept back
    new_jobs: int  # The last `new_jobs` of the open jobs have come since the last plan.


class Account:
    """The running totals of what the reserve was allowed to risk, has saved and has spent."""

    def __init__(self) -> None:
        self._allowed = self._saved = self._spent = 0.0
        self._standing: Statement | None = None

    def fade(self) -> None:
        """Shrink every total a little. This is called once for each submission."""
        kept = 1 - 1 / MEMORY
        self._allowed *= kept
        self._saved *= kept
        self._spent *= kept

    def enter(self, statement: Statement) -> None:
        self._allowed += statement.allowance
        self._saved += statement.saved
        self._standing = statement

    def settle(self, now: float, clusters: int, new_jobs: int) -> Funds:
        """Charge for the last plan's holds, which end at `now`, and return what is left."""
        held = np.zeros(clusters, np.int64)
        if self._standing and len(self._standing.holds.rate):
            holds, seconds = self._standing.holds, now - self._standing.time
            self._spent += holds.cost(seconds)
            current = (holds.start <= seconds) & (seconds < holds.end)
            np.maximum.at(held, holds.cluster[current], holds.machines[current])
        self._standing = None
        income, outlay = self._allowed + self._saved, self._allowed + self._spent
        confidence = min(income / outlay, MOST_CONFIDENCE) if outlay else 1.0
        balance = self._allowed + STAKED * self._saved - self._spent
        return Funds(balance, confidence, held, new_jobs)
