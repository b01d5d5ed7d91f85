"""The columns of a CSV workload, and the ways in which a header may name them."""

import re
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from typing import Literal, NamedTuple

from sigmaq.formats.delimited import PADDING
from sigmaq.model import Job, Subjob, Task
from sigmaq.text.seconds import read_seconds
from sigmaq.text.wording import quote


class Column(NamedTuple):
    """What a column of a CSV workload means.

    `owner` is the part of the workload that gets the value. The owner "row" marks the columns that
    say which job and subjob the row belongs to. `holds` is the type of the value.
    """

    owner: Literal["row", "job", "subjob", "task"]
    holds: Literal["text", "time", "number", "whole", "memory", "sites", "jobs", "inputs", "paths"]


COLUMNS = {
    "job": Column("row", "text"),
    "cluster": Column("row", "text"),
    "any_of": Column("row", "sites"),
    "weight": Column("job", "number"),
    "due": Column("job", "time"),
    "after": Column("job", "jobs"),
    "after_any": Column("job", "jobs"),
    "files": Column("job", "paths"),
    "release": Column("subjob", "time"),
    "duration": Column("task", "time"),
    "count": Column("task", "whole"),
    "command": Column("task", "text"),
    "kind": Column("task", "text"),
    "call": Column("task", "text"),
    "cwd": Column("task", "text"),
    "timeout": Column("task", "time"),
    "grace": Column("task", "time"),
    "retries": Column("task", "whole"),
    "inputs": Column("task", "inputs"),
    "cpus": Column("task", "whole"),
    "memory": Column("task", "memory"),
    "gpus": Column("task", "whole"),
}
# Every row says where its task runs, in exactly one of these columns.
PLACES = ("cluster", "any_of")

# These keys exist in YAML and JSON, but CSV has no column for them. A header that names one is
# refused, because ignoring the column would change what runs.
_KEYS_WITHOUT_A_COLUMN = {
    *Job.model_fields,
    *Subjob.model_fields,
    *Task.__dataclass_fields__,
} - {*COLUMNS, "name", "subjobs", "tasks"}
# Headings that suggest dependencies. The pattern is matched against the words joined together.
_DEPENDENCIES = re.compile(
    r"(job|task|runs?|starts?|only)*"
    r"(depend[a-z]*|deps?|parents?|predecessors?|prereq[a-z]*|upstream|needs|requires|follows"
    r"|after(ok|notok|any|all|success)?|wait(s|ing)?(for|on)|(blocked|preceded)by"
    r"|child(ren)?|successors?|downstream|before|blocks)"
    r"(jobs?|tasks?|steps?|names?|ids?|list|[0-9]+)*"
)
_IDS = re.compile(r"(job|task|step|row)?(id|no|nr|number)")
_ABBREVIATIONS = {"cmd": "command", "retry": "retries", "dur": "duration", "mem": "memory"}
# Columns with these headings hold remarks for people, and are ignored without a warning.
_REMARKS = re.compile(r"#.*|(note|comment|remark|description)s?", re.DOTALL)
_UNITS = {
    "ms": r"ms|msecs?|millis(econds?)?",
    "s": r"s|secs?|seconds?|h?h:mm:ss",
    "m": r"m|mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "d": r"d|days?",
}
_MEMORY_UNIT = re.compile(r"(?:in )?([kmgt])(?:i?b|i|(?:ilo|ega|iga|era|ibi|ebi)bytes?)?")
_BRACKETED = re.compile(r"(.*?)\s*[(\[](.*)[)\]]", re.DOTALL)
# A heading may have one of these words before the column's name, or one of the next after it.
_PREFIXES = ("job", "task", "estimated", "est", "expected")
_SUFFIXES = ("name", "time", "date", "id")
# A heading that is this similar to a column's name (one wrong letter in four) is taken for a typo.
_TYPO_SIMILARITY = 0.75


class Heading(NamedTuple):
    """What one cell of a header says."""

    column: str
    unit: str = ""  # as written
    # How far the cell is from the exact name. If several cells name one column, the closest is
    # used.
    looseness: int = 0


@dataclass
class Header:
    """The header row: the position of each known column, its unit, and the ignored columns.

    The constructor raises ValueError for a header that would be misread.
    """

    cells: list[str]
    positions: dict[str, int] = field(init=False, default_factory=dict)
    seconds_per_unit: dict[str, float] = field(init=False, default_factory=dict)
    memory_unit: str = field(init=False, default="")  # of bare numbers, such as G
    ignored: list[str] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        headings = [(read_heading(cell), position) for position, cell in enumerate(self.cells)]
        known = [(heading, position) for heading, position in headings if heading]
        chosen: dict[str, Heading] = {}
        for heading, position in sorted(known, key=lambda pair: pair[0].looseness):
            if heading.column not in chosen:
                chosen[heading.column] = heading
                self._use_column(heading, position)
            elif chosen[heading.column].looseness == heading.looseness:
                raise ValueError(f"the column {quote(heading.column)} is repeated: keep one")
        for position, cell in enumerate(self.cells):
            is_for_people = not cell or _REMARKS.fullmatch(cell.lower())
            if position not in self.positions.values() and not is_for_people:
                self._ignore(cell)
        if "job" not in self.positions:
            raise ValueError('the header lacks the column "job"')
        if self.positions.keys().isdisjoint(PLACES):
            raise ValueError('the header lacks the column "cluster", or else "any_of"')

    def id_positions(self) -> list[int]:
        """The positions of ignored columns that hold ids, as `Job ID` does beside `Job Name`."""
        return [
            position
            for position, cell in enumerate(self.cells)
            if cell in self.ignored and _IDS.fullmatch("".join(_words(cell)[0]))
        ]

    def _use_column(self, heading: Heading, position: int) -> None:
        """Record a column's position and unit."""
        self.positions[heading.column] = position
        if heading.column == "after" and (_unit(heading.unit) or "any" in heading.unit.split()):
            raise ValueError(
                f'the column {quote(self.cells[position])} is unclear: "after" lists jobs that '
                'must succeed, "after_any" jobs that must end, and "release" is a delay'
            )
        if heading.unit and heading.column == "memory":
            if not (found := _MEMORY_UNIT.fullmatch(heading.unit)):
                raise _unknown_unit(self.cells[position], "KB, MB, GB or TB")
            self.memory_unit = found[1]
        if heading.unit and COLUMNS[heading.column].holds == "time":
            if not (unit := _unit(heading.unit)):
                raise _unknown_unit(self.cells[position], "ms, s, min, h or days")
            self.seconds_per_unit[heading.column] = read_seconds(f"1{unit}")

    def _ignore(self, cell: str) -> None:
        """Record an unknown column as ignored, or raise ValueError if it seems meant to be read."""
        remedy = "To have a column ignored, start its name with #."
        words, _ = _words(cell)
        if "_".join(words) in _KEYS_WITHOUT_A_COLUMN:
            raise ValueError(f"CSV has no column {quote(cell)}: use YAML or JSON for it\n{remedy}")
        if _DEPENDENCIES.fullmatch("".join(words)):
            raise ValueError(
                f"unknown column {quote(cell)}: list the jobs that a job waits for in one column "
                f'named "after", or "after_any" if they need not succeed\n{remedy}'
            )
        for column in COLUMNS:
            if column not in self.positions and _is_misspelling(words, column):
                raise ValueError(
                    f"unknown column {quote(cell)}: did you mean {quote(column)}?\n{remedy}"
                )
        self.ignored.append(cell)


def _unknown_unit(cell: str, known: str) -> ValueError:
    return ValueError(f"the unit of the column {quote(cell)} is unknown: use {known}")


def trimmed(cells: list[str]) -> list[str]:
    return [cell.strip(PADDING + '"') for cell in cells]


def read_heading(cell: str) -> Heading | None:
    """Return the column that a header cell names, or None if the cell names no known column.

    For example, `Job Name` names the column job, and `duration_min` names duration, in minutes.
    """
    if cell.startswith("#"):
        return None
    words, unit = _words(cell)
    if "_".join(words) in COLUMNS:
        return Heading("_".join(words), unit)
    if len(words) > 1 and words[0] in _PREFIXES and words[1] in COLUMNS:
        words = words[1:]
    name = "".join(words)
    for column in COLUMNS:
        for looseness, ending in enumerate(("", *_SUFFIXES), 1):
            if name == column.replace("_", "") + ending and _may_follow(ending, column):
                return Heading(column, unit, looseness)
    return None


def _may_follow(ending: str, column: str) -> bool:
    """Whether the word `ending` may follow the column's name in a heading.

    `Due Date` is the due time, but `Job Date` is not the job.
    """
    if ending in ("time", "date"):
        return COLUMNS[column].holds == "time"
    return not ending or COLUMNS[column].owner == "row"


def _words(cell: str) -> tuple[list[str], str]:
    """Split a heading into its words, in lower case, and its unit, which is "" if it has none."""
    text = cell[:200].lower()
    if bracketed := _BRACKETED.fullmatch(text):
        return re.findall(r"[^\W_]+", bracketed[1]), bracketed[2].strip()
    words = re.findall(r"[^\W_]+", text)
    if len(words) < 2 or not _ends_with_unit(words):
        return words, ""
    unit = words.pop()
    return words[:-1] if words[-1] == "in" else words, unit


def _ends_with_unit(words: list[str]) -> bool:
    if {"memory", "mem"} & set(words):
        return _MEMORY_UNIT.fullmatch(words[-1]) is not None
    return _unit(words[-1]) is not None and _may_be_time(words)


def _may_be_time(words: list[str]) -> bool:
    return not any(word in COLUMNS and COLUMNS[word].holds != "time" for word in words[-2:])


def _unit(text: str) -> str | None:
    """The symbol of the unit of time that `text` spells, such as `m` for `minutes`, or None."""
    text = text.removeprefix("in ").rstrip(".")
    return next((unit for unit, forms in _UNITS.items() if re.fullmatch(forms, text)), None)


def _is_misspelling(words: list[str], column: str) -> bool:
    """Whether a heading is probably an abbreviation or a misspelling of the column's name."""
    name = "_".join(words)
    if _ABBREVIATIONS.get(name) == column or sorted(name) == sorted(column):
        return True
    # A word that is much longer or shorter is another word: `account` is not a typo of `count`.
    is_as_long = abs(len(name) - len(column)) <= 1 + (len(column) >= 8)
    return is_as_long and SequenceMatcher(a=name, b=column).ratio() >= _TYPO_SIMILARITY
