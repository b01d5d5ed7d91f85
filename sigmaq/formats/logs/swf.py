"""The Standard Workload Format of the Parallel Workloads Archive."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain

from sigmaq import limits
from sigmaq.formats.logs.heads import first_rows
from sigmaq.formats.logs.log import Log, Run, SkippedRow
from sigmaq.formats.logs.numbers import are_numbers, number, whole
from sigmaq.formats.logs.swf_names import FIELDS, check_order, column_names

_SITE_FIELDS = {"partition": 16, "queue": 15, "none": None}  # counted from 1, as the standard does
_USER_FIELD = 12
_HEADER = re.compile(r";\s*(\w+)\s*:\s*(?:(\d{1,9})\s*)?(.*)")
# In the status field, 2 marks a slice of a preempted job that will continue, and 3 or 4 its last.
_SLICE_TO_CONTINUE = 2
_LAST_SLICE = (3, 4)
_PART = "part of a preempted job"


def read_swf(log: Log) -> Iterator[Run]:
    reader = _Reader(log)
    return chain(log.rows(reader.parse), reader.leftovers())


def looks_like_swf(head: list[str]) -> bool:
    lines = (" ".join(words) for words in first_rows(head, comment=";"))
    rows = [_cells(line) for line in lines if not column_names(line)]
    return bool(rows) and all(
        len(cells) >= FIELDS and len(cells) == len(rows[0]) and are_numbers(cells[:FIELDS])
        for cells in rows
    )


class _Reader:
    """Turns SWF rows into runs.

    A preempted job has a row for each slice that it ran, and in some logs also a row for the whole
    job. The row for the whole is preferred, so slices are held back until no such row can follow.
    """

    def __init__(self, log: Log) -> None:
        self._log = log
        self._site_by = log.options.site_by or "partition"
        self._only_slices = False  # whether the header says that slices have no row for the whole
        self._names: list[str] | None = None  # column names, kept until the next row checks them
        self._first_names: list[str] | None = None
        self._has_index = False
        self._whole: set[int] = set()  # the jobs that have had a row for the whole
        self._slices: dict[int, list[Run]] = {}

    def parse(self, line: str) -> Iterator[Run]:
        if line.lstrip().startswith(";"):
            self._read_header(line.strip())
            return
        cells = _cells(line)
        first = cells[0] if cells else ""
        # Testing the first cell avoids the slower `column_names` for nearly every row of values.
        if (first in ("0", "1") or not first.isdigit()) and (names := column_names(line)):
            # Joined files repeat their header, but any other line of words is a bad row.
            if self._whole and names != self._first_names:
                raise ValueError(f"expected {FIELDS} numbers, but found words")
            self._names = self._first_names = names
            return
        if self._names:
            self._adopt_names(self._names, len(cells))
        if self._has_index:
            del cells[:1]
        if len(cells) < FIELDS:
            raise ValueError(f"expected {FIELDS} fields, but found {len(cells)}")
        job = whole(cells[0], "field 1 (job number)", -1)
        status = _known(cells, 11, "status")
        if status != _SLICE_TO_CONTINUE and status not in _LAST_SLICE:
            self._whole.add(job)
            yield self._run(job, cells)
        elif job in self._whole:
            raise SkippedRow(_PART)
        else:
            earlier = self._slices.get(job, [])
            self._slices[job] = [*earlier, self._run(job, cells, earlier[0] if earlier else None)]
            if self._only_slices and status in _LAST_SLICE:
                yield from _joined(self._slices.pop(job))

    def _adopt_names(self, names: list[str], cells: int) -> None:
        """Check the column names against the first row under them, which has `cells` cells."""
        check_order(names, cells)
        self._names = None
        self._has_index = cells == len(names) + 1
        if self._has_index:
            self._log.note_row("the first column has no name, and is ignored as a row index")

    def leftovers(self) -> Iterator[Run]:
        """At the end of the log, yield the held slices of jobs that had no row for the whole."""
        for job, slices in self._slices.items():
            if job in self._whole:
                self._log.skipped[_PART] += len(slices)
            else:
                yield from _joined(slices)

    def _run(self, job: int, cells: list[str], first_slice: Run | None = None) -> Run:
        submit = first_slice.submit if first_slice else _known(cells, 2, "submit time")
        wait = _known(cells, 3, "wait time")
        seconds = _known(cells, 4, "run time")
        cpus = _known(cells, 5, "processors") or _known(cells, 8, "requested processors")
        if submit is None:
            raise SkippedRow("unknown submit time")
        if not seconds:
            raise SkippedRow("unknown run time" if seconds is None else "zero run time")
        if not cpus:
            raise SkippedRow("unknown processor count")
        field = _SITE_FIELDS[self._site_by]
        place = _label(cells, field, self._site_by) if field else None
        return Run(
            # The line number keeps rows apart in logs whose job numbers repeat.
            job=first_slice.job if first_slice else f"{job}\0{self._log.line_number}",
            submit=submit,
            site=place or "default",
            seconds=seconds,
            cpus=max(1, round(cpus)),
            start=None if wait is None else submit + wait,
            user=_label(cells, _USER_FIELD, "user"),
        )

    def _read_header(self, line: str) -> None:
        if not (found := _HEADER.match(line)):
            return
        label, digits, rest = found.groups()
        label = label.lower()
        log = self._log
        if label == "preemption":
            self._only_slices = rest.lower().startswith("yes")
        elif not digits:
            return
        elif label == "maxprocs" or (label == "maxnodes" and log.stated_by != "MaxProcs"):
            log.stated_cpus[""] = int(digits)
            log.stated_by = "MaxProcs" if label == "maxprocs" else "MaxNodes"
        elif label == self._site_by and rest:
            log.site_names[f"{label}-{int(digits)}"] = rest


def _cells(line: str) -> list[str]:
    """Split a row at tabs or commas if that gives every field, and otherwise at spaces.

    Tabs and commas come first so that a space in a number, as in 1 800, does not shift the fields.
    """
    line = line.replace('"', "")
    for delimiter in "\t,":
        if delimiter in line:
            cells = [cell.strip() for cell in line.strip().split(delimiter)]
            if len(cells) >= FIELDS and all(cells):
                return cells
    return line.split()


def _joined(slices: list[Run]) -> Iterable[Run]:
    """Merge the slices that have the same site and CPUs into one run, since they ran in turn."""
    runs: dict[tuple[str, int], Run] = {}
    for run in slices:
        shape = run.site, run.cpus
        first = runs.get(shape)
        runs[shape] = first._replace(seconds=first.seconds + run.seconds) if first else run
    return runs.values()


def _label(cells: list[str], field: int, kind: str) -> str | None:
    """A name such as `queue-3` for the number in a field, or None if the field is -1 (unknown)."""
    name = cells[field - 1].removesuffix(".0")  # as pandas writes a whole number
    return None if name == "-1" else f"{kind}-{name}"


def _known(cells: list[str], field: int, meaning: str) -> float | None:
    """A field's value, unless it is negative, which stands for unknown."""
    most = limits.MAX_SECONDS
    value = number(cells[field - 1], f"field {field} ({meaning})", -most, most)
    return value if value >= 0 else None
