"""Walks over dependencies and retries, a level at a time so that no depth is too great."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from sqlalchemy import Connection, Executable, select

from sigmaq_db.models import Dependency, Job
from sigmaq_db.reading import IDS, rows_for

_PARENTS = select(Dependency.__table__).where(Dependency.job_id.in_(IDS))
_RETRIES = select(Job.retry_of, Job.id).where(Job.retry_of.in_(IDS))
_ORIGINALS = select(Job.id, Job.retry_of).where(Job.id.in_(IDS))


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
    """Each job that `step`, which gives pairs of from and to, leads to, with its nearest start."""
    reached = {start: start for start in starts}
    level, levels = sorted(reached), 0
    while level and levels != depth:
        pairs = sorted(map(tuple, rows_for(connection, step, level)))
        level = []
        levels += 1
        for source, target in pairs:
            if target not in reached:
                reached[target] = reached[source]
                level.append(target)
    return {job: start for job, start in reached.items() if job != start}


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


def following_retries(
    connection: Connection, edges: Collection[Edge], stored_before: int
) -> list[Edge]:
    """The edges, with each parent of an id below `stored_before` replaced by its latest retry."""
    earlier = {edge.parent_id for edge in edges if edge.parent_id < stored_before}
    latest = latest_retries(connection, earlier)
    merged: dict[tuple[int, int], bool] = {}
    for job, parent, needs_success in edges:
        pair = job, latest.get(parent, parent)
        merged[pair] = needs_success or merged.get(pair, False)
    return [Edge(job, parent, needs_success) for (job, parent), needs_success in merged.items()]


def lineages(connection: Connection, jobs: Collection[int]) -> dict[int, list[int]]:
    """For each job, those that it retries and then itself. The first may have been pruned."""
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
