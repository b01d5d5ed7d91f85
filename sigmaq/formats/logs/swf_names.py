"""The row of column names that pandas, R or a spreadsheet puts above the rows of an SWF log."""

import re

from sigmaq.text.seconds import NUMBER

FIELDS = 18

_NAME = re.compile(r'"[^"]*"|[^\s,;|]+')
_IN_STANDARD_ORDER = ("submit", "wait", "run", "proc", "status", "partition")
_SUBMIT_FIELD = 2


def column_names(line: str) -> list[str] | None:
    """The names in a row that names the columns, or None for any other row.

    Unless names are quoted or separated by tabs, each word of a name counts as a name.
    """
    names = line.strip().split("\t") if "\t" in line.strip() else _NAME.findall(line)
    if len(names) < FIELDS:
        return None
    # Columns that were never named are written as their numbers.
    is_numbering = any(names == [str(n + first) for n in range(len(names))] for first in (0, 1))
    has_values = any(NUMBER.fullmatch(name.strip('" ')) for name in names[1:])
    return names if is_numbering or not (has_values or NUMBER.fullmatch(names[0])) else None


def check_order(names: list[str], cells: int) -> None:
    """Raise ValueError if the names show that the columns are not in the standard's order.

    Fields are read by position, so another order would be misread. `cells` is the number of cells
    in a row of values.
    """
    lowered = [name.lower() for name in names]
    places = {
        word: next(place for place, name in enumerate(lowered, 1) if word in name)
        for word in _IN_STANDARD_ORDER
        if any(word in name for name in lowered)
    }
    is_shifted = len(names) == cells and places.get("submit", _SUBMIT_FIELD) != _SUBMIT_FIELD
    if is_shifted or list(places.values()) != sorted(places.values()):
        raise ValueError(
            "the columns are not in the standard's order, which begins with the job number, "
            "submit time, wait time, run time and processors: move or remove columns to match"
        )
