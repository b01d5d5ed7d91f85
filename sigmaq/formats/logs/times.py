"""Timestamps and durations, as schedulers write them and as spreadsheets rewrite them."""

import re
from collections.abc import Iterable
from datetime import datetime
from functools import lru_cache

from sigmaq import limits
from sigmaq.formats.logs.numbers import number
from sigmaq.text.wording import quote

_CLOCK = re.compile(r"(?:(\d{1,5})(?:-| days?,? ))?(?:(\d{1,6}):)?(\d{1,2}):(\d\d(?:\.\d+)?)")
# Unix seconds. A short number with a fraction is excluded, as it is a spreadsheet's count of days.
_UNIX = re.compile(r"\d{1,11}(\.0*)?|\d{9,11}\.\d+")
_YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_EPOCH = datetime(1970, 1, 1)
# The default for missing parts of a date. Its year is implausible, so a date without one is
# refused.
_NO_YEAR = datetime(4, 1, 1)
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%D": "%m/%d/%y", "%R": "%H:%M", "%e": "%d"}
_REMEDY = "Export again with SLURM_TIME_FORMAT=standard, or give --time-format, such as"


@lru_cache(maxsize=2**15)  # Most jobs are short, so the same durations recur.
def clock_seconds(text: str, field: str) -> float:
    """Read a duration such as `1-02:03:04`, `03:04` or pandas' `1 days 02:03:04` as seconds."""
    if not (found := _CLOCK.fullmatch(text)):
        raise ValueError(f"{field} is {quote(text)}, but must be [DAYS-][HH:]MM:SS")
    days, hours, minutes, seconds = map(float, found.groups("0"))
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


class TimestampReader:
    """Reads one log's timestamps as Unix seconds. Those without a time zone count as UTC."""

    def __init__(self, time_format: str | None, head: Iterable[str]) -> None:
        self._format = re.sub(
            "%.", lambda code: _SHORTHANDS.get(code[0], code[0]), time_format or ""
        )
        self._head = head
        # The orders that dates in the log's head prove: True for day first, False for month first.
        self._orders: set[bool] | None = None
        self._undecided_date: str | None = None
        self._has_clear_dates = False

    def read(self, text: str, field: str) -> float:
        if ":" not in text and self._format in ("", "%s") and _UNIX.fullmatch(text):
            return number(text, field, most=limits.MAX_SECONDS)
        try:
            moment = self._in_format(text) if self._format else self._in_any_format(text)
        except ValueError as rule:
            raise ValueError(f"{field} is {quote(text)}, but {rule}") from None
        return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()

    def _in_format(self, text: str) -> datetime:
        try:
            if re.search("%[Yycx]", self._format):
                return datetime.strptime(text, self._format)
            return datetime.strptime(f"2000 {text}", f"%Y {self._format}")
        except (ValueError, re.error):
            raise ValueError(f"--time-format is {quote(self._format)}") from None

    def _in_any_format(self, text: str) -> datetime:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            date = _YEAR_LAST.search(text)
            day_first = self._is_day_first(date) if date else False
            moment = _parse(text, day_first)
            if date:
                return moment
        self._has_clear_dates = True
        if self._undecided_date:
            raise _two_readings(self._undecided_date)
        return moment

    def _is_day_first(self, date: re.Match[str]) -> bool:
        """Whether a date such as 03/02/2026 has its day first, judging by the log's first lines.

        If they do not settle the order, only one such date is accepted, and any other raises
        ValueError.
        """
        if self._orders is None:
            dates = (found for line in self._head for found in _YEAR_LAST.finditer(line))
            self._orders = {order for order in map(_proven_order, dates) if order is not None}
        own = _proven_order(date)
        if len(self._orders) == 1 and own in (None, *self._orders):
            return next(iter(self._orders))
        # Only gaps between moments matter, so either order serves for a log of one day.
        if self._has_clear_dates or self._undecided_date not in (None, date[0]):
            raise _two_readings(self._undecided_date or date[0])
        self._undecided_date = date[0]
        return False


def _proven_order(date: re.Match[str]) -> bool | None:
    """True if a date must have its day first, False if its month, and None if that is unknown.

    A date such as 26/03/02 proves nothing, because it could start with the year.
    """
    first, mark, second, year = date.groups()
    if int(second) > 12:
        return False
    return True if len(year) == 4 and (int(first) > 12 or mark == ".") else None


def _parse(text: str, day_first: bool) -> datetime:
    from dateutil import parser

    try:
        moment: datetime = parser.parse(
            text[:100], default=_NO_YEAR, dayfirst=day_first, tzinfos=lambda _, offset: offset or 0
        )
    except (ValueError, OverflowError):
        moment = _NO_YEAR
    if not 1970 <= moment.year < 2200 or re.fullmatch(r"\d*[.,]\d*", text):
        raise ValueError(
            "must have a year, a month and a day, as in 2026-01-31T09:00:00, or be Unix seconds. "
            f"{_REMEDY} '%d %b %H:%M'"
        )
    return moment


def _two_readings(date: str) -> ValueError:
    return ValueError(f"{date} could have the day or the month first. {_REMEDY} '%d/%m/%Y %H:%M'")
