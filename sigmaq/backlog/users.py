"""Which user owns each open job. This is tracked only under fair share."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from sigmaq.backlog.jobs import NewJob
from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.limits import DEFAULT_SHARE


class Sharing(NamedTuple):
    user: Ints  # by open job
    share: Floats  # by user


class Users:
    def __init__(self) -> None:
        self.shares: Mapping[str, float] = {}
        self.latest: int | None = None  # the user of the latest batch
        self._numbers: dict[str, int] = {}
        self._by_job: dict[int, int] = {}  # in the order of their rows

    def copy(self) -> "Users":
        twin = copy(self)
        twin._numbers, twin._by_job = self._numbers.copy(), self._by_job.copy()
        return twin

    def add(self, batch: Sequence[NewJob]) -> bool:
        """Record a batch's owner, and return whether the batch before it was another user's."""
        before = self.latest
        self.latest = self._numbers.setdefault(batch[0].user, len(self._numbers))
        self._by_job |= dict.fromkeys((job.key for job in batch), self.latest)
        return before not in (None, self.latest)

    def remove(self, job: int) -> None:
        del self._by_job[job]

    def sharing(self) -> Sharing:
        return Sharing(
            user=np.fromiter(self._by_job.values(), np.int64, len(self._by_job)),
            share=np.array([self.shares.get(name, DEFAULT_SHARE) for name in self._numbers]),
        )
