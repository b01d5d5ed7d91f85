"""Reading a workbook (.xlsx, .xls, .xlsb, .ods) as rows of text, as if it were saved as CSV."""

import io
import os
import pickle
import subprocess
import sys
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile, ZipFile

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.formats.delimited import Exact, Unusable, join
from sigmaq.formats.sources import Workbook, too_many_bytes
from sigmaq.formats.xlsx_formulas import flaws
from sigmaq.text.wording import listing, quote

# The limit on the parsing process, in bytes. A workbook at the size limits needs about this much.
_PARSER_MEMORY = 2**30
# Spreadsheets count days from this date, so a duration of over 24 hours may be read as a date soon
# after it. Dates before _FIRST_REAL_DAY are therefore taken for durations.
_DAY_ZERO = datetime(1899, 12, 31)
_FIRST_REAL_DAY = datetime(1900, 3, 1)
# Spreadsheets show this many digits, which hides the rounding error in =0.1+0.2.
_DIGITS_KEPT = 15


class Worksheet(NamedTuple):
    name: str
    rows: list[list[str]]

    def lines(self) -> Iterator[str]:
        """Yield each row as a line of tab-separated cells.

        A row with only its first cell filled is not quoted, since it may be a whole line of text
        that was pasted there.
        """
        for first, *others in self.rows:
            yield (join([first, *others], "\t") if any(others) else first) + "\n"


def read_sheet(
    workbook: Workbook, fits: Callable[[Worksheet], bool], notes: list[str]
) -> Worksheet:
    """Return the one visible sheet for which `fits` is true, and raise InputError if several fit.

    If none fits, the first sheet is returned, so that the caller's error can say what is wrong with
    it.
    """
    sheets = [sheet for sheet in _read(workbook.data) if any(map(any, sheet.rows))]
    if not sheets:
        raise InputError("it is empty")
    chosen, *rivals = [sheet for sheet in sheets if fits(sheet)] or sheets[:1]
    if rivals:
        raise InputError(
            f"the sheets {listing(sheet.name for sheet in [chosen, *rivals])} could each be "
            "meant: hide or delete all but one, or save that one as CSV"
        )
    if others := [sheet.name for sheet in sheets if sheet is not chosen]:
        notes.append(f"read the sheet {quote(chosen.name)}, and ignored {listing(others)}")
    return chosen


def _read(data: bytes) -> list[Worksheet]:
    """Read the visible sheets. In an .xlsx, cells that have no usable value become `Unusable`."""
    if not data.startswith(b"PK"):
        return _sheets(data)
    try:
        with ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.MAX_BODY_BYTES:
                raise too_many_bytes(limits.MAX_BODY_BYTES)
            sheets = _sheets(data)
            for sheet in sheets:
                _mark_flaws(sheet, archive)
    except (BadZipFile, ParseError, zlib.error, EOFError, RuntimeError) as error:
        raise _unreadable(str(error)) from None
    return sheets


def _mark_flaws(sheet: Worksheet, archive: ZipFile) -> None:
    for flaw in flaws(archive, sheet.name):
        if 0 <= flaw.row < len(sheet.rows):
            row = sheet.rows[flaw.row]
            row += [""] * (flaw.column + 1 - len(row))
            row[flaw.column] = Unusable(flaw.problem)


def _sheets(data: bytes) -> list[Worksheet]:
    """Collect the sheets from the parsing process, and stop as soon as they exceed the limits."""
    sheets: list[Worksheet] = []
    cells = characters = 0
    with closing(_messages(data)) as messages:
        for kind, content in messages:
            if kind == "error":
                raise _too_many_cells() if "limit exceeded" in content else _unreadable(content)
            if kind == "sheet":
                sheets.append(Worksheet(content, []))
                continue
            rows = [[_text(value) for value in row] for row in content]
            sheets[-1].rows.extend(rows)
            cells += sum(map(len, rows))
            characters += sum(len(cell) for row in rows for cell in row)
            if cells > limits.MAX_VALUES:
                raise _too_many_cells()
            if characters > limits.MAX_BODY_BYTES:
                raise too_many_bytes(limits.MAX_BODY_BYTES)
    return sheets


def _messages(data: bytes) -> Generator[tuple[str, Any], None, None]:
    """Run workbook_cells.py on the workbook, and yield the messages that the script writes."""
    script = Path(__file__).with_name("workbook_cells.py")
    with subprocess.Popen(
        [sys.executable, "-P", str(script), str(_PARSER_MEMORY)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as child:
        assert child.stdin and child.stdout
        try:
            with suppress(BrokenPipeError), child.stdin:
                child.stdin.write(data)
            with suppress(EOFError, pickle.UnpicklingError):
                while True:
                    yield pickle.load(child.stdout)
            if child.wait():
                raise _too_many_cells()
        finally:
            child.kill()


def _text(value: object) -> str:
    """A cell's value as text. Numbers and durations are marked as `Exact`."""
    match value:
        case str():
            return value.replace("\r\n", "\n")
        case bool():
            return str(value).upper()
        case int() | float():
            return Exact(f"{value:.{_DIGITS_KEPT}g}")
        case time():
            return _clock(datetime.combine(_DAY_ZERO, value) - _DAY_ZERO)
        case timedelta():
            return _clock(value)
        case datetime():
            return _clock(value - _DAY_ZERO) if value < _FIRST_REAL_DAY else value.isoformat()
        case date() if value < _FIRST_REAL_DAY.date():
            return _clock(value - _DAY_ZERO.date())
    return str(value)


def _clock(length: timedelta) -> str:
    """A duration as H:MM:SS, with milliseconds if it has any."""
    minutes, milliseconds = divmod(round(abs(length.total_seconds()) * 1000), 60_000)
    hours, minutes = divmod(minutes, 60)
    sign = "-" * (length < timedelta())
    return Exact(f"{sign}{hours}:{minutes:02}:{milliseconds / 1000:06.3f}".removesuffix(".000"))


def _too_many_cells() -> TooLargeError:
    return TooLargeError(
        f"the workbook is too large: the limits are {limits.MAX_VALUES:,} cells, counting the "
        f"empty ones before a filled one, and {limits.MAX_BODY_BYTES // 2**20} MiB of text. "
        "Delete any stray cell far from the table, or save it as CSV"
    )


def _unreadable(reason: str) -> InputError:
    return InputError(
        f"it is a zip archive or an Office file, but cannot be read as a workbook ({reason}): "
        "save it as CSV, or unpack it"
    )
