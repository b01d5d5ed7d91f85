"""Jobs as the backlog takes them. Keys are the caller's; times are seconds on its clock."""

from collections.abc import Sequence
from typing import NamedTuple

from sigmaq.model.shapes import PLAIN, Shape
from sigmaq.model.subjob import Sites


class NewSubjob(NamedTuple):
    key: int
    sites: Sites
    release: float
    durations: Sequence[float | None]  # as stated, by position
    kinds: Sequence[str | None] | None = None  # the labels to learn under, by position
    shape: Shape = PLAIN
    # Only in a copy for planning: each of `durations` and `kinds` stands for so many tasks.
    counts: Sequence[int] | None = None


class NewJob(NamedTuple):
    key: int
    batch: int
    weight: float
    submitted: float
    release: float
    due: float | None
    subjobs: Sequence[NewSubjob]
    parents: Sequence[int] = ()  # it starts once none of these is in the backlog
    user: str = ""


def pipelines_in(jobs: Sequence[NewJob]) -> list[list[NewJob]]:
    """The jobs, in sets that are joined by waits. A job without any is a set of its own."""
    if not any(job.parents for job in jobs):
        return [[job] for job in jobs]
    joined = {job.key: [job] for job in jobs}
    for job in jobs:
        for parent in job.parents:
            own = joined[job.key]
            if (other := joined.get(parent, own)) is not own:
                smaller, larger = (own, other) if len(own) < len(other) else (other, own)
                larger += smaller
                for member in smaller:
                    joined[member.key] = larger
    return [members for key, members in joined.items() if members[0].key == key]
