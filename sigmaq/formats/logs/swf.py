"""The Standard Workload Format of the Parallel Workloads Archive."""

import re
from collections.abc import Iterator
from functools import partial

from sigmaq import limits
from sigmaq.errors import InputError
from sigmaq.formats.logs.log import Log, Run, SkippedRow, number, whole

_FIELDS = 18
_SITE_FIELDS = {"partition": 15, "queue": 14, "none": None}
_HEADER = re.compile(r";\s*(MaxProcs|Partition|Queue)\s*:\s*(\d{1,9})\s*(.*)", re.IGNORECASE)
_PARTIAL_STATUSES = (2, 3, 4)  # slices of a preempted job, which also has a row of its own


def read_swf(log: Log) -> Iterator[Run]:
    site_by = log.options.site_by or "partition"
    if site_by not in _SITE_FIELDS:
        raise InputError(f"swf has no {site_by}: --site-by must be partition, queue or none")
    return log.rows(partial(_parse, log, site_by))


def _parse(log: Log, site_by: str, line: str) -> Iterator[Run]:
    cells = line.split()
    if cells[0].startswith(";"):
        _read_header(log, site_by, line.strip())
        return
    if len(cells) < _FIELDS:
        raise ValueError(f"expected {_FIELDS} fields, but found {len(cells)}")
    name = str(whole(cells[0], "field 1 (job number)", -1))
    submit, wait = _known(cells, 2, "submit time"), _known(cells, 3, "wait time")
    seconds, cpus = _known(cells, 4, "run time"), _known(cells, 5, "processors")
    cpus = cpus or _known(cells, 8, "requested processors")

    if _known(cells, 11, "status") in _PARTIAL_STATUSES:
        raise SkippedRow("part of a preempted job")
    if submit is None:
        raise SkippedRow("unknown submit time")
    if not seconds:
        raise SkippedRow("unknown run time" if seconds is None else "zero run time")
    if not cpus:
        raise SkippedRow("unknown processor count")

    field = _SITE_FIELDS[site_by]
    site = "default" if field is None or cells[field] == "-1" else f"{site_by}-{cells[field]}"
    start = None if wait is None else submit + wait
    user = None if cells[11] == "-1" else f"user-{cells[11]}"
    # The line number keeps rows apart in logs whose job numbers repeat.
    yield Run(f"{name}\0{log.line_number}", submit, site, seconds, max(1, round(cpus)), start, user)


def _known(cells: list[str], field: int, meaning: str) -> float | None:
    """A field's value, unless it is negative, which stands for unknown."""
    most = limits.MAX_SECONDS
    value = number(cells[field - 1], f"field {field} ({meaning})", -most, most)
    return value if value >= 0 else None


def _read_header(log: Log, site_by: str, line: str) -> None:
    if found := _HEADER.match(line):
        label, value, rest = found[1].lower(), int(found[2]), found[3]
        if label == "maxprocs":
            log.stated_cpus[""] = value
        elif label == site_by and rest:
            log.site_names[f"{site_by}-{value}"] = rest
