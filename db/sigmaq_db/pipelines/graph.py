"""Walks over dependencies and retries, a level at a time so that no depth is too great."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from sqlalchemy import Connection, Executable, select

from sigmaq_db.models import Dependency, Job
from sigmaq_db.reading import IDS, rows_for

_PARENTS = select(Dependency.__table__).where(Dependency.job_id.in_(IDS))
_RETRIES = select(Job.retry_of, Job.id).where(Job.retry_of.in_(IDS))
_ORIGINALS = select(Job.id, Job.retry_of).where(Job.id.in_(IDS))
# A long chain would take one query for each job. Its jobs usually have neighbouring ids, so a walk
# that is deep and narrow reads the steps of a whole block of ids at once.
_DEEP_LEVELS = 8
_NARROW_JOBS = 64
_BLOCK_JOBS = 256


class Edge(NamedTuple):
    """A row of `dependencies`."""

    job_id: int
    parent_id: int
    needs_success: bool


def parents(connection: Connection, jobs: Iterable[int]) -> list[Edge]:
    return [Edge(*row) for row in rows_for(connection, _PARENTS, jobs)]


def walk(
    connection: Connection, step: Executable, starts: Collection[int], depth: int | None = None
) -> dict[int, int]:
    """Map each job that is reachable from `starts` to its nearest start, leaving the starts out.

    `step` is a query that filters by `IDS` and gives (source, target) pairs of job ids. The walk
    takes at most `depth` steps.
    """
    reached = {start: start for start in starts}
    targets: dict[int, list[int]] = {}  # This holds every job whose steps have been read.
    level, levels = sorted(reached), 0
    while level and levels != depth:
        if unread := [job for job in level if job not in targets]:
            if levels >= _DEEP_LEVELS and len(unread) < _NARROW_JOBS:
                unread = [job for job in _with_neighbours(unread) if job not in targets]
            targets.update((job, []) for job in unread)
            for source, target in rows_for(connection, step, unread):
                targets[source].append(target)
        sources, level = sorted(level), []
        levels += 1
        for source in sources:
            for target in sorted(targets[source]):
                if target not in reached:
                    reached[target] = reached[source]
                    level.append(target)
    return {job: start for job, start in reached.items() if job != start}


def _with_neighbours(jobs: Iterable[int]) -> list[int]:
    """Every id in the blocks of consecutive ids that hold these."""
    blocks = {job - job % _BLOCK_JOBS for job in jobs}
    return [job for first in blocks for job in range(first, first + _BLOCK_JOBS)]


def latest_retries(connection: Connection, jobs: Collection[int]) -> dict[int, int]:
    """For each job, the last of the retries that followed it, or itself."""
    following: dict[int, int] = {}
    level = list(jobs)
    while level:
        found = dict(map(tuple, rows_for(connection, _RETRIES, level)))
        following |= found
        level = [retry for retry in found.values() if retry not in following]
    latest = {}
    for job in jobs:
        latest[job] = job
        while latest[job] in following:
            latest[job] = following[latest[job]]
    return latest


def following_retries(connection: Connection, edges: Collection[Edge]) -> list[Edge]:
    """The edges, with each parent replaced by its latest retry."""
    latest = latest_retries(connection, {edge.parent_id for edge in edges})
    merged: dict[tuple[int, int], bool] = {}
    for job, parent, needs_success in edges:
        pair = job, latest[parent]
        merged[pair] = needs_success or merged.get(pair, False)
    return [Edge(job, parent, needs_success) for (job, parent), needs_success in merged.items()]


def lineages(connection: Connection, jobs: Collection[int]) -> dict[int, list[int]]:
    """For each job, list the jobs that it retries, oldest first, and then the job itself.

    The first job in a list may have been pruned.
    """
    original: dict[int, int | None] = {}
    level = list(jobs)
    while level:
        found = dict(map(tuple, rows_for(connection, _ORIGINALS, level)))
        original |= found
        level = [job for job in found.values() if job is not None and job not in original]
    lines = {}
    for job in jobs:
        lines[job] = line = [job]
        while earlier := original.get(line[0]):
            line.insert(0, earlier)
    return lines
