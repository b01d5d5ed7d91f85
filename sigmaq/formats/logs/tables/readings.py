"""The ways to deal a row's cells out to its columns, when free text holds the delimiter."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sigmaq.formats.delimited import PADDING

Record = dict[str, str]

_MOST_STEPS = 300_000  # for one row; several columns of free text multiply the ways


@dataclass(frozen=True)
class Column:
    name: str = ""  # as the tool writes it
    is_read: bool = False
    is_hint: bool = False  # it is read from rows that have one plain reading, and never decides
    form: re.Pattern[str] | None = None  # of every value
    is_label: bool = False  # its few values recur, so other rows show which are real
    is_free: bool = False  # it may hold anything, line breaks included
    marks: str = ""  # the delimiters that it may hold, if it is not free
    usual: re.Pattern[str] | None = None  # values in which a delimiter is no surprise

    @property
    def key(self) -> str:
        return self.name.lower()

    @property
    def is_recorded(self) -> bool:
        return self.is_read or self.is_label

    @property
    def is_landmark(self) -> bool:
        """Whether its values tell a row from other text."""
        return self.form is not None and not self.is_label and not self.form.fullmatch("")

    def may_hold(self, delimiter: str) -> bool:
        return self.is_free or delimiter in self.marks

    def accepts(self, text: str) -> bool:
        if self.form:
            return self.form.fullmatch(text) is not None
        return self.is_free or "\n" not in text


class Reading(NamedTuple):
    record: Record
    surprise: int = 0


def readings(
    cells: list[str], columns: Sequence[Column], delimiter: str, gaps: bool = False
) -> list[Reading]:
    """Those that differ in a recorded column. With `gaps`, an empty value has no cell."""
    if len(cells) < len(columns) and not gaps:
        return []
    # By how many cells are dealt out: the values read so far, each with its least surprise.
    dealt: dict[int, dict[tuple[str, ...], int]] = {0: {(): 0}}
    steps = 0
    for index, column in enumerate(columns):
        following: dict[int, dict[tuple[str, ...], int]] = defaultdict(dict)
        later = len(columns) - index - 1
        for start, ways in dealt.items():
            last = len(cells) - (0 if gaps else later)
            last = last if column.may_hold(delimiter) else min(last, start + 1)
            first = max(start + (not gaps), 0 if later else len(cells))
            for end in range(first, last + 1):
                steps += len(ways) + (end - start) // 100
                if steps > _MOST_STEPS:
                    return []
                text = delimiter.join(cells[start:end]).strip(PADDING)
                if column.accepts(text):
                    added = _surprise(column, text, end - start)
                    for values, surprise in ways.items():
                        longer = (*values, text) if column.is_recorded else values
                        total = surprise + added
                        following[end][longer] = min(total, following[end].get(longer, total))
        dealt = following
    keys = [column.key for column in columns if column.is_recorded]
    return [
        Reading(dict(zip(keys, values, strict=True)), surprise)
        for values, surprise in dealt.get(len(cells), {}).items()
    ]


def _surprise(column: Column, text: str, cells: int) -> int:
    if cells == 1:
        return 0
    if not cells:
        return 2
    if column.usual:
        return 0 if column.usual.fullmatch(text) else 2
    return 1
