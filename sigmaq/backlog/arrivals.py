"""A log of the latest submissions, from which the reserve is sized."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from sigmaq.backlog.columns import copied, floats, viewed
from sigmaq.backlog.fleet import Fleet
from sigmaq.backlog.jobs import NewJob, pipelines_in
from sigmaq.backlog.tables import Entry, Tables
from sigmaq.kernels.arrays import Floats

WINDOW = 256  # submissions
LEAST_SUBMISSIONS = 4  # Fewer submissions do not count as a stream.
SAMPLE = 16  # A larger submission is represented by a sample of at most this many jobs.
# The stream has stopped after a silence of this many mean gaps, or this share of the window.
SILENT_GAPS, SILENT_SHARE = 8, 0.25


class Arrival(NamedTuple):
    """One subjob at one site, as estimated when it came. A pipeline counts as one job."""

    cluster: int
    weight: float  # its job's, and that of the jobs that it stands for
    work: float
    tasks: float  # a wide one counts once for each machine
    share: float  # of its job's work
    urgency: float  # its job's weight over its job's work
    cpus: int  # of each task


class _PipelineTotal(NamedTuple):
    weight: float
    work: float


class Recent(NamedTuple):
    """A summary of the stream of recent submissions, as one plan sees it."""

    arrivals: Floats  # a row for each, with the columns of `Arrival`
    seconds: float  # over which they came
    gap: float  # the mean seconds between submissions
    lapses_in: float  # seconds, unless more come
    age: float  # seconds since the stream began
    soonest_end: float  # seconds before which no schedule could have finished the stream's work
    goes_on: float  # seconds: a young stream is taken to last until it fills the window


class Arrivals:
    """The last `WINDOW` submissions. A stream is a run of them with no long silence."""

    def __init__(self) -> None:
        # Each submission has its time, and the number of values that it added to `_cells`.
        self._submissions: deque[tuple[float, int]] = deque()
        self._cells = floats()
        self._alone = True  # the latest submission broke a silence
        self._began = self._soonest_end = -math.inf
        self._count = 0  # submissions since the stream began
        # Each cluster would run out of work at this time, if no machine had stood idle.
        self._drained: dict[int, float] = {}

    def record(self, batch: Sequence[NewJob], tables: Tables, fleet: Fleet) -> None:
        """Log one submission, whose jobs must already be in `tables`."""
        time, cells = batch[0].submitted, len(self._cells)
        self._alone = time >= self.lapses_at and len(self._submissions) >= LEAST_SUBMISSIONS
        if self._alone or not self._submissions:
            self._began, self._count = time, 0
        self._count += 1
        sample = batch[:: math.ceil(len(batch) / SAMPLE)]
        copies = len(batch) / len(sample)
        totals = _pipeline_totals(batch if any(job.parents for job in batch) else sample, tables)
        for job in sample:
            entries = tables.job_entries[job.key].subjobs
            for entry in entries:
                sites = fleet.reach(tables.need_list[tables.subjobs.need[entry.row]]).planned
                powers, speeds = zip(*map(fleet.power, sites), strict=True)
                for site, power in zip(sites, powers, strict=True):
                    part = power / sum(powers)
                    arrival = _describe(entry, site, part, totals[job.key], copies, tables)
                    self._cells.extend(arrival)
                    opens = max(self._drained.get(site, time), time)
                    self._drained[site] = opens + copies * arrival.work / power
                drained = min(map(self._drained.__getitem__, sites))
                longest = tables.tasks.base[entry.first_task] * tables.subjobs.scale[entry.row]
                alone = max(job.release, entry.given.release) + longest / max(speeds)
                self._soonest_end = max(self._soonest_end, drained, alone)
        self._submissions.append((time, len(self._cells) - cells))
        if len(self._submissions) > WINDOW:
            del self._cells[: self._submissions.popleft()[1]]

    @property
    def lapses_at(self) -> float:
        """When the stream counts as stopped, unless more arrives."""
        if len(self._submissions) < LEAST_SUBMISSIONS:
            return -math.inf
        first, last = self._submissions[0][0], self._submissions[-1][0]
        share = max(SILENT_GAPS / (len(self._submissions) - 1), SILENT_SHARE)
        return last + share * (last - first)

    def recent(self, now: float) -> Recent | None:
        """Summarise the stream, or return None if there is no reason to expect more jobs."""
        if self._alone or now >= self.lapses_at or now <= self._submissions[0][0]:
            return None
        # The newest submission is what is being planned, and no evidence that more will follow.
        cells = copied(self._cells)[: len(self._cells) - self._submissions[-1][1]]
        seconds = now - self._submissions[0][0]
        gap = seconds / len(self._submissions)
        return Recent(
            arrivals=cells.reshape(-1, len(Arrival._fields)),
            seconds=seconds,
            gap=gap,
            lapses_in=self.lapses_at - now,
            age=now - self._began,
            soonest_end=max(self._soonest_end - now, 0.0),
            goes_on=max(WINDOW - self._count, 0) * gap,
        )


def _pipeline_totals(jobs: Sequence[NewJob], tables: Tables) -> dict[int, _PipelineTotal]:
    """Map each job's key to the total weight and work of its pipeline among `jobs`."""
    totals: dict[int, _PipelineTotal] = {}
    for members in pipelines_in(jobs):
        entries = [entry for job in members for entry in tables.job_entries[job.key].subjobs]
        weight = sum([job.weight for job in members])
        total = _PipelineTotal(weight, work=sum([_work(entry, tables) for entry in entries]))
        for job in members:
            totals[job.key] = total
    return totals


def _work(entry: Entry, tables: Tables) -> float:
    bases = float(viewed(tables.tasks.base)[tables.span(entry)].cumsum()[-1])
    seconds = bases * tables.subjobs.scale[entry.row]
    return seconds * entry.given.shape.cpus + 1e-12


def _describe(
    entry: Entry, site: int, part: float, total: _PipelineTotal, copies: float, tables: Tables
) -> Arrival:
    """Describe the share `part` of a subjob that falls on `site`.

    The subjob's job stands for `copies` jobs of its submission.
    """
    work = _work(entry, tables) * part
    return Arrival(
        cluster=site,
        weight=copies * total.weight,
        work=work,
        tasks=tables.subjobs.size[entry.row] * entry.given.shape.cpus * part,
        share=work / total.work,
        urgency=total.weight / total.work,
        cpus=entry.given.shape.cpus,
    )
