"""Numbers as spreadsheets in different countries write them."""

import math
import re
from collections.abc import Callable, Iterable
from functools import cached_property

from sigmaq.formats.delimited import Exact

_DIGITS = re.compile(r"[0-9.,]+")
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1.234 and 1,234 have two readings each
_SPACED = re.compile(r"(?<=[0-9])[ '’\xa0\u202f\u2009](?=[0-9]{3}(?![0-9]))")
_WITH_MARK = {
    ".": re.compile(r"([0-9]*|[1-9][0-9]{0,2}(,[0-9]{3})+)(\.[0-9]*)?"),
    ",": re.compile(r"([0-9]*|[1-9][0-9]{0,2}(\.[0-9]{3})+)(,[0-9]*)?"),
}
_ENDLESS = re.compile(r"[0-9]*\.[0-9]{11,}(e-[0-9]+)?")  # a fraction that fills a workbook's cell
_MILLISECONDS_A_DAY = 86_400_000
_OTHER = {".": ",", ",": "."}


class Numbers:
    """Rewrites one file's numbers with a decimal point and no thousands separators."""

    def __init__(self, delimiter: str, cells: Callable[[], Iterable[str]]) -> None:
        self._usual_mark = "," if delimiter == ";" else "."
        self._cells = cells

    def plain(self, cell: str, whole: bool = False) -> str:
        """Raises ValueError where the rest of the file leaves two readings open."""
        if cell.isdigit() or isinstance(cell, Exact):
            return cell
        return _DIGITS.sub(lambda found: self._rewrite(found[0], whole), _SPACED.sub("", cell))

    def _rewrite(self, digits: str, whole: bool) -> str:
        mark = self._decide(digits, whole) if _EITHER.fullmatch(digits) else _mark_of(digits)
        return digits.replace(_OTHER[mark], "").replace(mark, ".") if mark else digits

    def _decide(self, digits: str, whole: bool) -> str:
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
        """The decimal marks of the file's other numbers. Read only once one is in doubt."""
        typed = (cell for cell in self._cells() if not isinstance(cell, Exact))
        numbers = (digits for cell in typed for digits in _DIGITS.findall(cell))
        return {mark for digits in numbers if (mark := _mark_of(digits))}


def look_like_days(cells: Iterable[str]) -> bool:
    """Whether a workbook's numbers are round only as days, which is how pandas writes lengths."""
    has_endless = False
    for cell in cells:
        if isinstance(cell, Exact) and _ENDLESS.fullmatch(cell):
            milliseconds = float(cell) * _MILLISECONDS_A_DAY
            if not math.isclose(milliseconds, round(milliseconds), rel_tol=1e-13):
                return False
            has_endless = True
    return has_endless


def _mark_of(digits: str) -> str | None:
    """The decimal mark, if the number can be read with one only."""
    marks = [mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(digits)]
    return marks[0] if len(marks) == 1 else None
