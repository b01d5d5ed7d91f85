"""A CSV workload's meaning: each row is a task, or `count` of them, of a job at a cluster."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unicodedata import normalize

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.formats.csv_numbers import Numbers
from sigmaq.formats.csv_table import Table
from sigmaq.model.validation import Place
from sigmaq.text.seconds import NUMBER, read_seconds
from sigmaq.text.wording import quote

_TIMES = ("duration", "release", "due", "timeout")
_WHOLE = ("count", "retries")
_NUMERIC = (*_TIMES, *_WHOLE, "weight")


class _Stated(NamedTuple):
    value: float
    line: int


@dataclass(slots=True)
class _Subjob:
    tasks: list[Any] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    stated: dict[str, _Stated] = field(default_factory=dict)


@dataclass(slots=True)
class _Job:
    subjobs: dict[str, _Subjob] = field(default_factory=dict)
    stated: dict[str, _Stated] = field(default_factory=dict)


class Sheet:
    """The rows, gathered by job and cluster in order of first appearance."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._numbers = Numbers(table.delimiter, self._numeric_cells)
        self._jobs: dict[str, _Job] = {}
        for count, (line, row) in enumerate(table.rows(), 1):
            self._add(row, line)
            if count > limits.MAX_TASKS or len(self._jobs) > limits.MAX_JOBS:
                raise TooLargeError(
                    f"line {line}: past the limit of {limits.MAX_JOBS:,} jobs "
                    f"or {limits.MAX_TASKS:,} tasks: split the file"
                )
        if not self._jobs:
            raise InputError(f"no rows follow the header on line {table.header_line}")

    def data(self) -> dict[str, Any]:
        return {"jobs": [_describe(name, job) for name, job in self._jobs.items()]}

    def find_line(self, place: Place) -> int | None:
        """The line that the value at `place` in `data()` came from."""
        indices = [step for step in place if isinstance(step, int)]
        if not indices:
            return None
        j, s, t = [*indices, 0, 0][:3]
        job = list(self._jobs.values())[j]
        if stated := job.stated.get(str(place[-1])):
            return stated.line
        return list(job.subjobs.values())[s].lines[t]

    def _add(self, cells: dict[str, str], line: int) -> None:
        for column in ("job", "cluster"):
            if column not in cells:
                raise InputError(
                    f"line {line}: the {column} is empty. Fill it in on every row, "
                    "and remove rows of totals or units"
                )
        # An accent typed in two ways must not split a job in two.
        name, cluster = normalize("NFC", cells.pop("job")), normalize("NFC", cells.pop("cluster"))
        job = self._jobs.get(name) or self._jobs.setdefault(name, _Job())
        subjob = job.subjobs.get(cluster) or job.subjobs.setdefault(cluster, _Subjob())
        task: dict[str, Any] = {}
        for column, cell in cells.items():
            try:
                if column in ("weight", "due", "release"):
                    stated = subjob.stated if column == "release" else job.stated
                    _state(stated, column, _Stated(self._number(column, cell), line))
                else:
                    task[column] = self._number(column, cell) if column in _NUMERIC else cell
            except ValueError as rule:
                raise InputError(
                    f"line {line}: job {quote(name)}: {column} is {quote(cell)}, but {rule}"
                ) from None
        subjob.tasks.append(task["duration"] if task.keys() == {"duration"} else task)
        subjob.lines.append(line)

    def _number(self, column: str, cell: str) -> float:
        plain = self._numbers.plain(cell, whole=column in _WHOLE)
        if column in _TIMES:
            return read_seconds(plain)
        if not NUMBER.fullmatch(plain):
            raise ValueError("must be a number")
        value = float(plain)
        return int(value) if value.is_integer() else value

    def _numeric_cells(self) -> Iterator[str]:
        rows = self._table.rows()
        return (row[column] for _, row in rows for column in _NUMERIC if column in row)


def _state(stated: dict[str, _Stated], column: str, new: _Stated) -> None:
    first = stated.setdefault(column, new)
    if first.value != new.value:
        scope = "at each cluster" if column == "release" else "for all its rows"
        raise ValueError(f"line {first.line} says {first.value:g}: a job has one {column} {scope}")


def _describe(name: str, job: _Job) -> dict[str, Any]:
    """A job's release is the earliest on its rows; a later one holds for its cluster alone."""
    releases = {c: s.stated["release"].value for c, s in job.subjobs.items() if s.stated}
    release = min(releases.values(), default=0.0)
    subjobs = [
        {"cluster": cluster, "tasks": subjob.tasks}
        | ({"release": releases[cluster]} if releases.get(cluster, 0) > release else {})
        for cluster, subjob in job.subjobs.items()
    ]
    stated = {column: value for column, (value, _) in job.stated.items()}
    return {"name": name, "release": release, **stated, "subjobs": subjobs}
