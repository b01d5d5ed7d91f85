"""Numbers as spreadsheets in different countries write them."""

import math
import re
from collections.abc import Callable, Iterable
from functools import cached_property

from sigmaq.formats.delimited import Exact

_DIGITS = re.compile(r"[0-9.,]+")
# In 1.234 and in 1,234, the mark could separate either thousands or decimals.
_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
# Some countries separate thousands with a space or an apostrophe.
_THOUSANDS_SPACE = re.compile(r"(?<=[0-9])[ '’\xa0\u202f\u2009](?=[0-9]{3}(?![0-9]))")
# The form of a valid number, for each decimal mark.
_WITH_MARK = {
    ".": re.compile(r"([0-9]*|[1-9][0-9]{0,2}(,[0-9]{3})+)(\.[0-9]*)?"),
    ",": re.compile(r"([0-9]*|[1-9][0-9]{0,2}(\.[0-9]{3})+)(,[0-9]*)?"),
}
# A fraction with so many digits that it was probably computed, and not typed.
_LONG_FRACTION = re.compile(r"[0-9]*\.[0-9]{11,}(e-[0-9]+)?")
_MILLISECONDS_A_DAY = 86_400_000
_THOUSANDS_MARK = {".": ",", ",": "."}


class Numbers:
    """Rewrites one file's numbers with a decimal point and no thousands separators."""

    def __init__(self, delimiter: str, cells: Callable[[], Iterable[str]]) -> None:
        """`cells` returns all the file's numeric cells, which show what decimal mark it uses."""
        self._usual_mark = "," if delimiter == ";" else "."
        self._cells = cells

    def plain(self, cell: str, whole: bool = False) -> str:
        """Rewrite the numbers in a cell.

        `whole` says that the column holds whole numbers. Raises ValueError for a number such as
        1,234 if the rest of the file does not show what its mark means.
        """
        if cell.isdigit() or isinstance(cell, Exact):
            return cell
        return _DIGITS.sub(
            lambda found: self._rewrite(found[0], whole), _THOUSANDS_SPACE.sub("", cell)
        )

    def _rewrite(self, digits: str, whole: bool) -> str:
        mark = (
            self._choose_mark(digits, whole) if _AMBIGUOUS.fullmatch(digits) else _mark_of(digits)
        )
        return digits.replace(_THOUSANDS_MARK[mark], "").replace(mark, ".") if mark else digits

    def _choose_mark(self, digits: str, whole: bool) -> str:
        """Choose the decimal mark for a number that could be read with either."""
        if len(self._marks) == 1:
            return next(iter(self._marks))
        mark = digits[-4]
        if not self._marks and mark == self._usual_mark and not whole:
            return mark
        raise ValueError(
            f"its {mark!r} could mark thousands or decimals: "
            f"write {digits.replace(mark, '')} or {digits}0"
        )

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the file's unambiguous numbers use.

        This takes a pass over the whole file, so it is computed only when a number is ambiguous.
        """
        typed = (cell for cell in self._cells() if not isinstance(cell, Exact))
        numbers = (digits for cell in typed for digits in _DIGITS.findall(cell))
        return {mark for digits in numbers if (mark := _mark_of(digits))}


def look_like_days(cells: Iterable[str]) -> bool:
    """Whether a workbook's column seems to hold days, which is how pandas writes a Timedelta.

    The sign is that the column has long fractions, and each is a whole number of milliseconds when
    it is read as days.
    """
    has_endless = False
    for cell in cells:
        if isinstance(cell, Exact) and _LONG_FRACTION.fullmatch(cell):
            milliseconds = float(cell) * _MILLISECONDS_A_DAY
            if not math.isclose(milliseconds, round(milliseconds), rel_tol=1e-13):
                return False
            has_endless = True
    return has_endless


def _mark_of(digits: str) -> str | None:
    """The decimal mark, if the number can be read with one only."""
    marks = [mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(digits)]
    return marks[0] if len(marks) == 1 else None
