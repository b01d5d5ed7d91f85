"""The ways to assign a row's cells to its columns, when free text holds the delimiter."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sigmaq.formats.delimited import PADDING

# A row's values, by the name of their column in lower case.
Record = dict[str, str]

# The search gives up on a row after this many steps. Each column of free text multiplies the ways.
_MOST_STEPS = 300_000


@dataclass(frozen=True)
class LogColumn:
    """A column that a tool may write, and what its values may look like."""

    name: str = ""  # as the tool writes it
    is_read: bool = False  # whether the converter uses its value
    # A hint is recorded only for rows that split plainly, and never makes two readings differ.
    is_hint: bool = False
    form: re.Pattern[str] | None = None  # what every valid value matches
    # A label, such as a user's name, has few values, so other rows show which values are real.
    is_label: bool = False
    is_free: bool = False  # whether it is free text, which may even hold line breaks
    delimiters: str = ""  # those that a value may hold, if it is not free text
    # Values that match `usual` often hold a delimiter, so a reading has no penalty for them.
    usual: re.Pattern[str] | None = None

    @property
    def key(self) -> str:
        return self.name.lower()

    @property
    def is_recorded(self) -> bool:
        """Whether every reading of a row keeps this column's value."""
        return self.is_read or self.is_label

    @property
    def is_landmark(self) -> bool:
        """Whether the column's values have a strict form, which tells a row from other text."""
        return self.form is not None and not self.is_label and not self.form.fullmatch("")

    def may_hold(self, delimiter: str) -> bool:
        return self.is_free or delimiter in self.delimiters

    def accepts(self, text: str) -> bool:
        if self.form:
            return self.form.fullmatch(text) is not None
        return self.is_free or "\n" not in text


class Reading(NamedTuple):
    """One way to read a row. The higher its penalty, the less likely the reading is right."""

    record: Record
    penalty: int = 0


def readings(
    cells: list[str], columns: Sequence[LogColumn], delimiter: str, gaps: bool = False
) -> list[Reading]:
    """Return every valid reading of the cells that differs from the others in a recorded column.

    With `gaps`, a column may have no cell at all, as when a row with an empty value is split at
    spaces. A row that takes too many steps to search has no readings.
    """
    if len(cells) < len(columns) and not gaps:
        return []
    # `assigned[n]` has the ways in which the columns so far can use the first n cells. Each way is
    # the tuple of its recorded values, and maps to its least penalty.
    assigned: dict[int, dict[tuple[str, ...], int]] = {0: {(): 0}}
    steps = 0
    for index, column in enumerate(columns):
        following: dict[int, dict[tuple[str, ...], int]] = defaultdict(dict)
        later = len(columns) - index - 1
        for start, ways in assigned.items():
            last = len(cells) - (0 if gaps else later)
            last = last if column.may_hold(delimiter) else min(last, start + 1)
            first = max(start + (not gaps), 0 if later else len(cells))
            for end in range(first, last + 1):
                steps += len(ways) + (end - start) // 100
                if steps > _MOST_STEPS:
                    return []
                text = delimiter.join(cells[start:end]).strip(PADDING)
                if column.accepts(text):
                    added = _penalty(column, text, end - start)
                    for values, penalty in ways.items():
                        longer = (*values, text) if column.is_recorded else values
                        total = penalty + added
                        following[end][longer] = min(total, following[end].get(longer, total))
        assigned = following
    keys = [column.key for column in columns if column.is_recorded]
    return [
        Reading(dict(zip(keys, values, strict=True)), penalty)
        for values, penalty in assigned.get(len(cells), {}).items()
    ]


def _penalty(column: LogColumn, text: str, cells: int) -> int:
    """How unlikely it is that one value of the column is made of `cells` cells."""
    if cells == 1:
        return 0
    if not cells:
        return 2
    if column.usual:
        return 0 if column.usual.fullmatch(text) else 2
    return 1
