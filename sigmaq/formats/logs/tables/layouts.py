"""How a log's line is split into columns: at delimiters, or at fixed positions."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import pairwise

from sigmaq.formats.delimited import PADDING, split, unquoted
from sigmaq.formats.logs.tables.readings import LogColumn, Reading, Record, readings

Span = tuple[int, int]


class Layout(ABC):
    """The order of a log's columns, and the way to split a line into their cells."""

    def __init__(self, columns: Sequence[LogColumn]) -> None:
        self.columns = columns
        self._known = [(c.key, at) for at, c in enumerate(columns) if c.is_recorded or c.is_hint]
        self._landmarks = [
            (at, c.form.fullmatch) for at, c in enumerate(columns) if c.form and c.is_landmark
        ]

    @abstractmethod
    def readings(self, text: str) -> list[Reading]:
        """Every way to read `text` as one whole row."""

    @abstractmethod
    def cells(self, text: str) -> list[str]: ...

    def as_written(self, text: str) -> Record:
        """Assign cells to columns by position alone, without checking their values.

        This is for a row that has no valid reading, so that the error can name the faulty value.
        """
        if len(cells := self.cells(text)) != len(self.columns):
            raise ValueError(f"expected {len(self.columns)} fields, but found {len(cells)}")
        return self._record(cells)

    def starts_a_row(self, text: str) -> bool:
        """Whether a line is the start of a row, rather than more of the previous row's free text.

        The line starts a row if its first landmark column, or any two of them, hold valid values.
        """
        cells = self.cells(text)
        fitting = 0
        for order, (at, fits) in enumerate(self._landmarks):
            if at < len(cells) > 1 and fits(unquoted(cells[at]).strip(PADDING)):
                fitting += 1
                if not order or fitting > 1:
                    return True
        return False

    def _record(self, cells: list[str]) -> Record:
        return {key: cells[at].strip(PADDING) for key, at in self._known}


class Delimited(Layout):
    """Columns that are separated by a delimiter."""

    def __init__(
        self, columns: Sequence[LogColumn], delimiter: str, trailing_delimiters: int = 0
    ) -> None:
        """A row may end with `spare_ends` more delimiters than it needs."""
        super().__init__(columns)
        self._delimiter = delimiter
        self._trailing_delimiters = trailing_delimiters
        holders = [at for at, column in enumerate(columns) if column.may_hold(delimiter)]
        self._only_the_last_spreads = holders == [len(columns) - 1] and not columns[-1].is_read

    def cells(self, text: str) -> list[str]:
        """Split a line into cells.

        Quotes are honoured only if that gives the right number of cells. A spreadsheet may have
        added them, but the tool itself never quotes, so they may be part of a value.
        """
        cells = self._trimmed(split(text, self._delimiter))
        if len(cells) == len(self.columns) or '"' not in text:
            return cells
        return self._raw_cells(text)

    def readings(self, text: str) -> list[Reading]:
        cells = self.cells(text)
        extra = len(cells) - len(self.columns)
        is_plain = not extra or (extra > 0 and self._only_the_last_spreads)
        if is_plain and "\n" not in text and self._has_its_landmarks(cells):
            return [Reading(self._record(cells))]
        found = readings(cells, self.columns, self._delimiter)
        if not found and '"' in text:
            return readings(self._raw_cells(text), self.columns, self._delimiter)
        return found

    def _has_its_landmarks(self, cells: list[str]) -> bool:
        for at, fits in self._landmarks:  # noqa: SIM110 (all() takes twice as long, on every row)
            if not fits(cells[at].strip(PADDING)):
                return False
        return True

    def _raw_cells(self, text: str) -> list[str]:
        return self._trimmed([unquoted(cell) for cell in text.split(self._delimiter)])

    def _trimmed(self, cells: list[str]) -> list[str]:
        for _ in range(self._trailing_delimiters):
            if len(cells) > len(self.columns) and not cells[-1].strip():
                cells.pop()
        return cells


class Aligned(Layout):
    """Columns that are padded with spaces.

    A row is cut at fixed positions if those are known and the row keeps to them, and otherwise at
    spaces.
    """

    def __init__(self, columns: Sequence[LogColumn], spans: Sequence[Span]) -> None:
        super().__init__(columns)
        self._spans = spans if len(spans) == len(columns) else []

    def cells(self, text: str) -> list[str]:
        return self._sliced(text) or text.split()

    def readings(self, text: str) -> list[Reading]:
        words = text.split()
        for cells in (self._sliced(text), words):
            if len(cells) == len(self.columns) and all(map(LogColumn.accepts, self.columns, cells)):
                return [Reading(self._record(cells))]
        return readings(words, self.columns, " ") or readings(words, self.columns, " ", gaps=True)

    def _sliced(self, text: str) -> list[str]:
        """Cut a line at the columns' positions, or return [] if it does not keep to them.

        C programs pad to a number of bytes and other tools to a number of characters, so both are
        tried.
        """
        text = text.replace("\n", " ")
        if not text.isascii() and (cells := self._slices(text.encode().decode("latin-1"))):
            return [cell.encode("latin-1").decode(errors="replace") for cell in cells]
        return self._slices(text)

    def _slices(self, text: str) -> list[str]:
        cells = []
        reached = 0
        for start, end in self._spans:
            if text[reached:start].strip(" "):
                return []
            cells.append(text[start:end].strip(" "))
            reached = end
        return [] if text[reached:].strip(" ") else cells


def spans_under(header: str, lines: Iterable[str]) -> list[Span]:
    """The positions of the columns under a header.

    A span with no heading above it, such as the end of `CANCELLED by 7`, is merged with its nearer
    neighbour.
    """
    spans = filled_spans(lines)
    while (left := _first_to_join(header, spans)) is not None:
        (start, _), (_, end) = spans[left], spans.pop(left + 1)
        spans[left] = start, end
    return spans


def _first_to_join(header: str, spans: list[Span]) -> int | None:
    """The index of the first span to merge with the span on its right, or None if there is none."""
    gaps = [math.inf, *(start - end for (_, end), (start, _) in pairwise(spans)), math.inf]
    for at, (start, end) in enumerate(spans):
        if not header[start:end].strip() and gaps[at] != gaps[at + 1]:
            return at - 1 if gaps[at] < gaps[at + 1] else at
    return None


def filled_spans(lines: Iterable[str]) -> list[Span]:
    """The ranges of positions at which some line has a character other than a space."""
    filled = 0
    # Only ASCII lines are used, since in others a position in bytes differs from one in characters.
    for line in filter(str.isascii, lines):
        for word in re.finditer(r"[^ ]+", line):
            filled |= ((1 << len(word[0])) - 1) << word.start()
    return [found.span() for found in re.finditer("1+", f"{filled:b}"[::-1])]
