"""A CSV workload's meaning: each row is a task, or `count` of them, of a job at some site."""

from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, NamedTuple
from unicodedata import normalize

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.formats.csv_columns import COLUMNS, PLACES
from sigmaq.formats.csv_lists import Parent, Parents, read_texts
from sigmaq.formats.csv_numbers import Numbers, look_like_days
from sigmaq.formats.csv_table import Table
from sigmaq.formats.delimited import PADDING, Exact, Unusable
from sigmaq.formats.near_names import near_matches
from sigmaq.formats.sizes import passed_limit
from sigmaq.model.subjob import Sites
from sigmaq.model.validation import Place
from sigmaq.text.memory import read_memory
from sigmaq.text.seconds import NUMBER, read_seconds
from sigmaq.text.wording import counted, quote

_NUMERIC = [
    name
    for name, column in COLUMNS.items()
    if column.holds in ("time", "number", "whole", "memory")
]
_LISTS = {name for name, column in COLUMNS.items() if column.holds in ("jobs", "inputs", "paths")}


class _Stated(NamedTuple):
    """A value for a whole job or subjob, and the line that first gave it."""

    value: Any
    line: int


@dataclass(slots=True)
class _Subjob:
    place: dict[str, Any]  # its `cluster` or its `any_of`
    tasks: list[Any] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    stated: dict[str, _Stated] = field(default_factory=dict)


@dataclass(slots=True)
class _Job:
    subjobs: dict[str | frozenset[str] | None, _Subjob] = field(default_factory=dict)
    stated: dict[str, _Stated] = field(default_factory=dict)
    lists: dict[str, dict[Parent, int]] = field(default_factory=dict)  # each entry's first line


class _ListCell(NamedTuple):
    """A cell that holds a list. It is read last, when the names of all the jobs are known."""

    job: str
    column: str
    text: str
    line: int
    task: dict[str, Any]


class CsvWorkload:
    """A table's rows, grouped into jobs and subjobs in order of first appearance."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._numbers = Numbers(table.delimiter, self._numeric_cells)
        self._places = [column for column in PLACES if column in table.header.positions]
        self._jobs: dict[str, _Job] = {}
        self._clusters: set[str] = set()
        self._tasks = 0.0
        self._list_cells: list[_ListCell] = []
        self._columns_in_seconds: set[str] = set()
        if table.most_rows > limits.MAX_JOBS:
            _check_limits_first(table)
        for line, row in table.rows():
            self._add(row, line)
            _check_sizes(line, jobs=self._jobs, tasks=self._tasks, clusters=self._clusters)
        if not self._jobs:
            raise InputError(f"no rows follow the header on line {table.header_row.line}")
        self._read_lists()

    def data(self) -> dict[str, Any]:
        """The workload as plain data in the shape of a JSON file, not yet validated."""
        return {"jobs": [_job_data(name, job) for name, job in self._jobs.items()]}

    def notes(self) -> list[str]:
        """Warnings about names that nearly match, since a typo on one row splits a job in two."""
        notes = []
        for kind, names in (("jobs", self._jobs), ("clusters", sorted(self._clusters))):
            if pairs := near_matches(names):
                first, second = map(quote, pairs[0])
                others = f", like {counted(len(pairs) - 1, 'other pair')}" * (len(pairs) > 1)
                notes.append(
                    f"the names {first} and {second} nearly match{others}, and are read as two "
                    f"{kind}: spell them alike if they are one"
                )
        return notes

    def find_line(self, place: Place) -> int | None:
        """The line that the value at `place` in `data()` came from."""
        indices = [step for step in place if isinstance(step, int)]
        if not indices:
            return None
        j, s, t = [*indices, 0, 0][:3]
        job = list(self._jobs.values())[j]
        key = str(place[2]) if len(place) > 2 else ""
        if key in job.stated:
            return job.stated[key].line
        if key in job.lists:
            return list(job.lists[key].values())[s]
        return list(job.subjobs.values())[s].lines[t if "tasks" in place else 0]

    def _add(self, cells: dict[str, str], line: int) -> None:
        _check_cells(cells, line, self._places)
        name = _name(cells.pop("job"))
        job = self._jobs.get(name) or self._jobs.setdefault(name, _Job())
        subjob = self._subjob(job, name, cells, line)
        task: dict[str, Any] = {}
        for column, cell in cells.items():
            if column in _LISTS:
                self._list_cells.append(_ListCell(name, column, cell, line, task))
                continue
            try:
                value = self._value(column, cell)
                if (owner := COLUMNS[column].owner) == "task":
                    task[column] = value
                else:
                    _record_value(
                        (job if owner == "job" else subjob).stated, column, _Stated(value, line)
                    )
            except ValueError as rule:
                raise _refusal(line, name, column, cell, rule) from None
        is_bare = task.keys() == {"duration"} and "inputs" not in cells
        subjob.tasks.append(task["duration"] if is_bare else task)
        subjob.lines.append(line)
        self._tasks += task.get("count", 1)

    def _subjob(self, job: _Job, name: str, cells: dict[str, str], line: int) -> _Subjob:
        """Find or create the row's subjob, and remove `cluster` and `any_of` from `cells`."""
        cluster = cells.pop("cluster", "")
        any_of = cells.pop("any_of", "")
        try:
            sites = _sites(any_of) if any_of else ()
            if cluster and sites != ():
                raise ValueError(f"the row has the cluster {quote(cluster)} too: keep one")
            if not cluster and sites == ():
                raise ValueError("must name clusters, or be all, where the row has no cluster")
        except ValueError as rule:
            raise _refusal(line, name, "any_of", any_of, rule) from None
        key = _name(cluster) if cluster else None if sites is None else frozenset(sites)
        if key not in job.subjobs:
            place = {"cluster": key} if cluster else {"any_of": list(sites) if sites else "all"}
            job.subjobs[key] = _Subjob(place)
            self._clusters.update([key] if isinstance(key, str) else key or ())
        return job.subjobs[key]

    def _read_lists(self) -> None:
        """Read the cells that hold lists. A job's list is the union of those on all its rows."""
        parents = Parents(self._jobs, self._table.row_ids)
        readers: dict[str, Callable[[str], Any]] = {
            "jobs": cache(parents.listed),
            "inputs": cache(parents.inputs),
            "paths": cache(read_texts),
        }
        for cell in self._list_cells:
            column = COLUMNS[cell.column]
            try:
                value = readers[column.holds](cell.text)
            except ValueError as rule:
                raise _refusal(cell.line, cell.job, cell.column, cell.text, rule) from None
            if column.owner == "task":
                cell.task[cell.column] = value
            else:
                lines = self._jobs[cell.job].lists.setdefault(cell.column, {})
                for entry in value:
                    lines.setdefault(entry, cell.line)

    def _value(self, column: str, cell: str) -> Any:
        """Convert a cell to its column's type, applying any unit that the header gives."""
        holds = COLUMNS[column].holds
        if holds == "text":
            return str(cell)
        plain = self._numbers.plain(cell, whole=holds == "whole")
        if holds == "memory":
            return read_memory(plain + self._table.header.memory_unit * plain[-1].isdigit())
        if holds == "time":
            unit = self._table.header.seconds_per_unit.get(column)
            if not unit and isinstance(cell, Exact):
                self._check_not_days(column)
            return read_seconds(plain) * (unit if unit and NUMBER.fullmatch(plain) else 1)
        if not NUMBER.fullmatch(plain):
            raise ValueError("must be a number")
        value = float(plain)
        return int(value) if value.is_integer() else value

    def _check_not_days(self, column: str) -> None:
        """Refuse a workbook's column of times that has no unit and seems to hold days."""
        if column in self._columns_in_seconds:
            return
        if look_like_days(row.get(column, "") for _, row in self._table.rows()):
            raise ValueError(
                "the column's numbers could be days, as pandas writes a Timedelta: "
                f'name it "{column} (days)" or "{column} (s)"'
            )
        self._columns_in_seconds.add(column)

    def _numeric_cells(self) -> Iterator[str]:
        rows = self._table.rows()
        return (row[column] for _, row in rows for column in _NUMERIC if column in row)


def _refusal(line: int, job: str, column: str, cell: str, rule: ValueError) -> InputError:
    return InputError(f"line {line}: job {quote(job)}: {column} is {quote(cell)}, but {rule}")


def _check_limits_first(table: Table) -> None:
    """Refuse a file that is over the limits, by counting its rows without keeping them.

    Keeping the rows takes several times the time and memory. Rows that may be comments or headers
    are not counted, so a file within the limits is never refused.
    """
    positions = table.header.positions
    job_at = positions["job"]
    cluster_at = positions.get("cluster")
    count_at = positions.get("count")
    width = max(job_at, cluster_at or 0, count_at or 0) + 1
    heading = table.header_row.cells[job_at].lower()
    jobs: set[int] = set()
    clusters: set[str] = set()
    tasks = 0
    for line, cells in table.body():
        cells += [""] * (width - len(cells))
        job = cells[job_at].strip(PADDING)
        if job and job.lower() != heading and not cells[0].startswith("#"):
            jobs.add(hash(_name(job)))
            if cluster_at is not None and (cluster := cells[cluster_at].strip(PADDING)):
                clusters.add(_name(cluster))
            count = "" if count_at is None else cells[count_at]
            tasks += int(count) if count.isdecimal() and len(count) < 20 else 1
            _check_sizes(line, jobs=jobs, tasks=tasks, clusters=clusters)


def _check_sizes(line: int, *, jobs: Sized, tasks: float, clusters: Sized) -> None:
    if passed := passed_limit(jobs=len(jobs), tasks=tasks, clusters=len(clusters)):
        raise TooLargeError(f"line {line}: {passed}: split the file")


def _check_cells(cells: dict[str, str], line: int, places: list[str]) -> None:
    """Refuse a row that lacks its job or its cluster, or has a workbook's cell with no value."""
    for columns in (("job",), places):
        if cells.keys().isdisjoint(columns):
            raise InputError(
                f"line {line}: the {' or '.join(columns)} is empty. Fill it in on every row, "
                "and remove rows of totals or units"
            )
    for column, cell in cells.items():
        if isinstance(cell, Unusable):
            raise InputError(
                f"line {line}: the {column} is {cell}: "
                "open the workbook in a spreadsheet, check the cell, and save it"
            )


@lru_cache(maxsize=1024)
def _sites(cell: str) -> Sites:
    """Read a cell of the column `any_of`. None stands for all clusters."""
    names = tuple(dict.fromkeys(map(_name, read_texts(cell))))
    return None if [name.lower() for name in names] == ["all"] else names


def _name(cell: str) -> str:
    """Normalise a name, so that an accent encoded in two ways does not split a job in two."""
    return normalize("NFC", str(cell))


def _record_value(stated: dict[str, _Stated], column: str, new: _Stated) -> None:
    """Record a value of a job or subjob. Raises ValueError if an earlier row gave another."""
    first = stated.setdefault(column, new)
    if first.value != new.value:
        scope = "at each cluster" if COLUMNS[column].owner == "subjob" else "for all its rows"
        raise ValueError(f"line {first.line} says {first.value:g}: a job has one {column} {scope}")


def _job_data(name: str, job: _Job) -> dict[str, Any]:
    """A job as plain data.

    The job's release is the earliest on its rows. A later release applies only to its own subjob.
    """
    releases = {
        c: s.stated["release"].value for c, s in job.subjobs.items() if "release" in s.stated
    }
    release = min(releases.values(), default=0.0)
    subjobs = [
        subjob.place
        | {"tasks": subjob.tasks}
        | ({"release": releases[key]} if releases.get(key, 0) > release else {})
        for key, subjob in job.subjobs.items()
    ]
    stated = {column: value for column, (value, _) in job.stated.items()}
    lists = {column: list(entries) for column, entries in job.lists.items()}
    return {"name": name, "release": release, **stated, **lists, "subjobs": subjobs}
