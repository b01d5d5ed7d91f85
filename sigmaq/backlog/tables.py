"""Unfinished work in columns, so that an event costs a few cells and a snapshot a few copies."""

from array import array
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sigmaq.backlog.columns import copied, extend, floats, ints, keep_rows, renumber, viewed
from sigmaq.backlog.history import LEAST_EVIDENCE, History, Kind
from sigmaq.backlog.hosts import Need
from sigmaq.backlog.jobs import NewJob, NewSubjob
from sigmaq.kernels.arrays import Floats, Ints, spans

# How many of a subjob's tasks its estimate counts for, against those that have finished.
STATED_TRUST, GUESSED_TRUST = 0.1, 0.01
SPARE_ROWS = 512  # closed jobs' rows that are not worth a sweep


class Jobs:
    """Columns with a row for each job. Closed jobs keep their rows until the next sweep."""

    def __init__(self) -> None:
        self.key, self.batch, self.open = ints(), ints(), array("b")
        self.weight, self.submitted, self.release, self.due = floats(), floats(), floats(), floats()


class Subjobs:
    """Columns with a row for each subjob. A task's estimate is its base duration times `scale`."""

    def __init__(self) -> None:
        self.key, self.job, self.need, self.kind, self.size = (ints() for _ in range(5))
        self.family = ints()  # the row of its job's first subjob of the same kind
        self.pending = ints()  # how many of its tasks are pending
        self.mixed = array("b")  # whether its tasks have several labels
        self.release, self.trust = floats(), floats()
        self.seen_work, self.seen_base = floats(), floats()  # sums over its finished tasks
        self.scale = floats()  # as last planned with
        # A wide subjob goes first once `age` reaches 1. Each second adds `pace` to its age.
        self.age, self.pace = floats(), floats()


class Tasks:
    """Each subjob's tasks lie together, longest first."""

    def __init__(self) -> None:
        self.position, self.base, self.pending = array("i"), floats(), array("b")
        self.rank = array("i")  # the inverse of `position` within each subjob

    def add(self, bases: float | Floats, size: int) -> float:
        """Append one subjob's tasks. Returns the sum of `bases`, which it overwrites."""
        self.pending.frombytes(b"\1" * size)
        order: NDArray[Any]
        if isinstance(bases, np.ndarray):
            order, rank = (-bases).argsort(kind="stable"), np.empty(size, np.intc)
            rank[order] = np.arange(size, dtype=np.intc)
            extend(self.base, bases[order])
        elif size == 1:  # numpy's overhead would be most of the cost of a small job
            self.base.append(bases)
            self.position.append(0)
            self.rank.append(0)
            return bases
        else:
            bases = np.full(size, bases)
            order = rank = np.arange(size, dtype=np.intc)
            extend(self.base, bases)
        extend(self.position, order)
        extend(self.rank, rank)
        return float(bases.cumsum(out=bases)[-1])

    def add_repeated(self, bases: float | Floats, counts: Ints) -> float:
        """Like `add`, but repeat each base by its count, and store no positions.

        Only a copy for planning may use this.
        """
        bases = np.broadcast_to(bases, len(counts))
        order = (-bases).argsort(kind="stable")
        extend(self.base, bases[order].repeat(counts[order]))
        self.pending.frombytes(b"\1" * int(counts.sum()))
        return float(bases @ counts)


class Waits:
    """Pairs of rows of `Jobs`, in which the child waits until either job is closed."""

    def __init__(self) -> None:
        self.parent, self.child = ints(), ints()


class Kinds:
    """A row for each `Kind`, with the factor from its base durations to real ones."""

    def __init__(self) -> None:
        self.level = floats()


class Needs:
    """Columns with a row for each distinct `Need`."""

    def __init__(self) -> None:
        self.home, self.simple = ints(), array("b")  # see `Fleet.home`
        self.memory, self.gpus = ints(), ints()


@dataclass(slots=True)
class Entry:
    """Where a subjob's rows are."""

    given: NewSubjob
    kind: Kind
    row: int
    first_task: int
    finished: int = 0


@dataclass(slots=True)
class JobEntry:
    row: int
    subjobs: list[Entry] = field(default_factory=list)


class Tables:
    """All the column tables, and the indexes from callers' keys to their rows."""

    def __init__(self, history: History) -> None:
        self.jobs, self.subjobs, self.tasks, self.kinds = Jobs(), Subjobs(), Tasks(), Kinds()
        self.waits, self.needs = Waits(), Needs()
        self.job_entries: dict[int, JobEntry] = {}
        self.entries: dict[int, Entry] = {}
        self.kind_rows: dict[Kind, int] = {}
        self.need_rows: dict[Need, int] = {}
        self.need_list: list[Need] = []  # by row
        self._history = history
        self._closed_tasks = 0
        self._intricate: set[int] = set()  # open jobs that `only_simple` excludes

    @property
    def only_simple(self) -> bool:
        """Whether all open subjobs are pinned and plain, and no job has two at a cluster."""
        return not self._intricate

    @property
    def open_tasks(self) -> int:
        """How many tasks the open jobs were added with."""
        return len(self.tasks.base) - self._closed_tasks

    def copy_for_planning(self, history: History, parents: Iterable[int]) -> "Tables":
        """A copy that can be planned and added to, and shares nothing that either will change.

        It has no entries but those of `parents`, so it cannot follow the events of tasks.
        """
        twin = Tables(history)
        for name in ("jobs", "subjobs", "kinds", "waits", "needs"):
            columns = vars(getattr(self, name))
            vars(getattr(twin, name)).update({key: copy(each) for key, each in columns.items()})
        twin.tasks.base, twin.tasks.pending = copy(self.tasks.base), copy(self.tasks.pending)
        for key in self.job_entries.keys() & parents:
            twin.job_entries[key] = JobEntry(self.job_entries[key].row)
        twin.kind_rows, twin.need_rows = self.kind_rows.copy(), self.need_rows.copy()
        twin.need_list, twin._intricate = self.need_list.copy(), self._intricate.copy()
        twin._closed_tasks = self._closed_tasks
        return twin

    def add(self, job: NewJob, home_of: Callable[[Need], int]) -> None:
        jobs, subjobs = self.jobs, self.subjobs
        record = self.job_entries[job.key] = JobEntry(len(jobs.key))
        jobs.key.append(job.key)
        jobs.batch.append(job.batch)
        jobs.open.append(True)
        jobs.weight.append(job.weight)
        jobs.submitted.append(job.submitted)
        jobs.release.append(job.release)
        jobs.due.append(-np.inf if job.due is None else job.due)
        families: dict[Kind, int] = {}
        for given in job.subjobs:
            entry = self.entries[given.key] = self._add_subjob(given)
            record.subjobs.append(entry)
            subjobs.job.append(record.row)
            subjobs.need.append(self._need_row(given, home_of))
            subjobs.family.append(families.setdefault(entry.kind, entry.row))
            subjobs.release.append(max(given.release, job.release))
        needs = subjobs.need[len(subjobs.need) - len(job.subjobs) :]
        if sum(map(self.needs.simple.__getitem__, set(needs))) < len(needs):
            self._intricate.add(job.key)

    def link(self, job: NewJob) -> None:
        """Make a job that has been added wait for those of its parents that are here."""
        for key in job.parents:
            if parent := self.job_entries.get(key):
                self.waits.parent.append(parent.row)
                self.waits.child.append(self.job_entries[job.key].row)

    def _need_row(self, given: NewSubjob, home_of: Callable[[Need], int]) -> int:
        row = self.need_rows.get((given.sites, given.shape))  # type: ignore[call-overload]
        if row is None:
            need = Need(given.sites, given.shape)
            row = self.need_rows[need] = len(self.need_list)
            self.need_list.append(need)
            self.needs.home.append(home_of(need))
            self.needs.simple.append(need.is_simple)
            self.needs.memory.append(need.shape.memory)
            self.needs.gpus.append(need.shape.gpus)
        return int(row)

    def _add_subjob(self, given: NewSubjob) -> Entry:
        subjobs, tasks = self.subjobs, self.tasks
        kind, bases, mixed = self._history.classify(given)
        first_task = len(tasks.base)
        if given.counts is None:
            work = tasks.add(bases, len(given.durations))
        else:
            work = tasks.add_repeated(bases, np.array(given.counts))
        size = len(tasks.base) - first_task
        entry = Entry(given, kind, len(subjobs.key), first_task)
        if kind not in self.kind_rows:
            self.kind_rows[kind] = len(self.kinds.level)
            self.kinds.level.append(self._history.level(kind))
        level = self.kinds.level[self.kind_rows[kind]]
        stated_trust = max(STATED_TRUST * work / size, LEAST_EVIDENCE)
        subjobs.key.append(given.key)
        subjobs.kind.append(self.kind_rows[kind])
        subjobs.size.append(size)
        subjobs.pending.append(size)
        subjobs.mixed.append(mixed)
        subjobs.trust.append(stated_trust if kind.stated else GUESSED_TRUST)
        subjobs.seen_work.append(0.0)
        subjobs.seen_base.append(0.0)
        subjobs.age.append(0.0)
        subjobs.pace.append(0.0)
        subjobs.scale.append(level if level >= 0 else self._history.typical)
        return entry

    def task_row(self, entry: Entry, position: int) -> int:
        return entry.first_task + self.tasks.rank[entry.first_task + position]

    def set_pending(self, entry: Entry, task: int, pending: bool) -> None:
        self.subjobs.pending[entry.row] += pending - self.tasks.pending[task]
        self.tasks.pending[task] = pending

    def pending_bases(self, rows: Ints) -> Floats:
        """The base durations of these subjobs' pending tasks. The rows must be in rising order."""
        counts, pending = viewed(self.subjobs.pending), viewed(self.tasks.pending).view(bool)
        tasks: NDArray[Any] = pending  # which takes less memory than a list of all their rows
        if counts[rows].sum() < counts.sum():
            tasks = spans(np.append(0, viewed(self.subjobs.size).cumsum()), rows)
            tasks = tasks[pending[tasks]]
        bases: Floats = viewed(self.tasks.base)[tasks]
        return bases

    def span(self, entry: Entry) -> slice:
        return slice(entry.first_task, entry.first_task + self.subjobs.size[entry.row])

    def remove(self, job: int) -> None:
        """Close a job. Its rows stay until the next sweep."""
        record = self.job_entries.pop(job)
        self.jobs.open[record.row] = False
        self._intricate.discard(job)
        for entry in record.subjobs:
            size = self.subjobs.size[entry.row]
            self.tasks.pending[self.span(entry)] = array("b", bytes(size))
            self.subjobs.pending[entry.row] = 0
            self._closed_tasks += size
            del self.entries[entry.given.key]

    def wants_sweep(self) -> bool:
        """Whether closed jobs hold over half of a table, which pays for the sweep."""
        return (
            len(self.subjobs.key) > 2 * len(self.entries) + SPARE_ROWS
            or 2 * self._closed_tasks > len(self.tasks.base) + 16 * SPARE_ROWS
        )

    def sweep(self) -> np.ndarray:
        """Drop the rows of closed jobs. Returns the subjobs' new rows by their old."""
        subjobs = self.subjobs
        open_jobs = copied(self.jobs.open).astype(bool)
        open_subjobs = open_jobs[copied(subjobs.job)]
        keep_rows(self.tasks, open_subjobs.repeat(copied(subjobs.size)))
        job_rows, rows = keep_rows(self.jobs, open_jobs), keep_rows(subjobs, open_subjobs)
        used = np.bincount(copied(subjobs.kind), minlength=len(self.kinds.level)) > 0
        renumber(subjobs.kind, keep_rows(self.kinds, used))
        needed = np.bincount(copied(subjobs.need), minlength=len(self.need_list)) > 0
        renumber(subjobs.need, keep_rows(self.needs, needed))
        self.need_list = list(compress(self.need_list, needed))
        self.need_rows = {need: row for row, need in enumerate(self.need_list)}
        waits = self.waits
        keep_rows(waits, open_jobs[copied(waits.parent)] & open_jobs[copied(waits.child)])
        renumber(waits.parent, job_rows)
        renumber(waits.child, job_rows)
        renumber(subjobs.job, job_rows)
        renumber(subjobs.family, rows)

        # Dictionaries keep their order, which is that of the rows.
        for row, record in enumerate(self.job_entries.values()):
            record.row = row
        first_task = self._closed_tasks = 0
        for row, entry in enumerate(self.entries.values()):
            entry.row, entry.first_task = row, first_task
            first_task += subjobs.size[row]
        self.kind_rows = {entry.kind: subjobs.kind[entry.row] for entry in self.entries.values()}
        return rows
