"""Jobs as the backlog takes them. Keys are the caller's; times are seconds on its clock."""

from collections.abc import Sequence
from typing import NamedTuple


class NewSubjob(NamedTuple):
    key: int
    cluster: str
    release: float
    durations: Sequence[float | None]  # as stated, by position
    kinds: Sequence[str | None] | None = None  # the labels to learn under, by position


class NewJob(NamedTuple):
    key: int
    batch: int
    weight: float
    submitted: float
    release: float
    due: float | None
    subjobs: Sequence[NewSubjob]
    parents: Sequence[int] = ()  # it starts once none of these is in the backlog
