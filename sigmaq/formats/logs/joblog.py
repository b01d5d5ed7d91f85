"""The file that GNU parallel writes for `--joblog`: a row for each command that has ended."""

import re
from collections.abc import Iterator

from sigmaq import limits
from sigmaq.formats.logs.log import Log, Run, SkippedRow
from sigmaq.formats.logs.numbers import number, whole
from sigmaq.formats.logs.tables.headers import Schema, find_header
from sigmaq.formats.logs.tables.readings import LogColumn, Record
from sigmaq.formats.logs.tables.table import LogTable

_NUMBER = re.compile(r"-?\d+(?:[.,]\d*)?")
_COLUMNS = [
    LogColumn("Seq", is_read=True, form=_NUMBER),
    # The host may be a whole ssh command, with spaces.
    LogColumn("Host", is_read=True, is_label=True, delimiters=" "),
    LogColumn("Starttime", is_read=True, form=_NUMBER),
    LogColumn("JobRuntime", is_read=True, form=_NUMBER),
    LogColumn("Send", form=_NUMBER),
    LogColumn("Receive", form=_NUMBER),
    LogColumn("Exitval", is_read=True, form=_NUMBER),
    LogColumn("Signal", is_read=True, form=_NUMBER),
    LogColumn("Command", is_free=True),
]
# The start of a row, by which a joblog without its header is recognised.
_BARE_ROW = re.compile(r"\d+\t[^\t]+\t\d{9,}\.\d+\t *\d+\.\d+\t")


def _lacks(keys: set[str]) -> str | None:
    missing = [name for name in ("Starttime", "JobRuntime") if name.lower() not in keys]
    return f"there is no {missing[0]} column" if missing else None


_BY_KEY = {column.key: column for column in _COLUMNS}
# Before 2014, parallel called the JobRuntime column Runtime.
_SCHEMA = Schema(_BY_KEY | {"runtime": _BY_KEY["jobruntime"]}, _lacks)


def read_joblog(log: Log) -> Iterator[Run]:
    table = LogTable(log, _SCHEMA, lambda _: list(_BY_KEY))
    return table.rows(_Reader(log, table).runs)


def looks_like_joblog(head: list[str]) -> bool:
    if found := find_header(head, _SCHEMA):
        _, header = found
        return not _lacks(header.known)
    return any(map(_BARE_ROW.match, head[:1]))


class _Reader:
    """Turns rows into runs, with one job for each call of parallel.

    A new call starts at a new header, or at a row that reuses the Seq of a command that succeeded.
    """

    def __init__(self, log: Log, table: LogTable) -> None:
        self._log = log
        self._table = table
        self._layout = table.layout
        self._calls = 1
        self._first_start: float | None = None
        self._has_failed: dict[int, bool] = {}  # by Seq

    def runs(self, record: Record) -> Iterator[Run]:
        start = _seconds(record["starttime"], "Starttime")
        seconds = _seconds(record["jobruntime"], "JobRuntime")
        host = record.get("host", ":")
        if "seq" in record:
            self._log.skip_repeat(record["seq"], host, start, seconds)
        self._track_calls(record)
        if not seconds:
            raise SkippedRow("zero run time")
        self._first_start = min(start, self._first_start or start)
        site = "local" if host in (":", "") else host
        yield Run(
            job=f"parallel-{self._calls}",
            submit=self._first_start,
            site="default" if self._log.options.site_by == "none" else site,
            seconds=seconds,
            start=start,
        )

    def _track_calls(self, record: Record) -> None:
        """Start a new job if the row belongs to a new call, and record whether it failed."""
        sequence = whole(record["seq"], "Seq") if "seq" in record else self._log.line_number
        failed_before = self._has_failed.get(sequence)
        if self._table.layout is not self._layout or failed_before is False:
            self._layout = self._table.layout
            self._calls += bool(self._has_failed)
            self._first_start = None
            self._has_failed.clear()
        elif failed_before:
            self._log.note_row("a failed command ran again, and each try counts as a task")
        codes = (record.get(key, "0") for key in ("exitval", "signal"))
        self._has_failed[sequence] = any(code.strip("0.,") for code in codes)


def _seconds(text: str, field: str) -> float:
    """Read seconds. parallel never separates thousands, so a comma is a locale's decimal mark."""
    return number(text.replace(",", "."), field, most=limits.MAX_SECONDS)
