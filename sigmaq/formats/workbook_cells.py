"""A script that reads a workbook from standard input, and writes its cells out as pickles.

A few kilobytes of workbook can describe gigabytes of cells, and calamine, the library that parses
workbooks, aborts its process when memory runs out. So calamine runs in this separate process, with
a limit on memory. The script imports nothing from sigmaq.
"""

import io
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

_ROWS_AT_ONCE = 100


def _messages(data: bytes) -> Iterator[tuple[str, Any]]:
    """For each visible worksheet, yield ("sheet", name) and then ("rows", rows) in batches."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    for about in workbook.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet or about.visible != SheetVisibleEnum.Visible:
            continue
        sheet = workbook.get_sheet_by_name(about.name)
        _, first_column = sheet.start or (0, 0)
        yield "sheet", about.name
        # calamine yields empty rows at the top but omits empty columns at the left, so pad each
        # row.
        rows = ([""] * first_column + row for row in sheet.iter_rows())
        while some := list(islice(rows, _ROWS_AT_ONCE)):
            yield "rows", some


def _main(memory: int) -> None:
    with suppress(ImportError, ValueError, OSError):  # not every system has such a limit
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    try:
        for message in _messages(sys.stdin.buffer.read()):
            pickle.dump(message, sys.stdout.buffer)
    except MemoryError:
        raise
    # A Rust panic in calamine is raised as a BaseException that is not an Exception.
    except BaseException as error:
        pickle.dump(("error", str(error)), sys.stdout.buffer)


if __name__ == "__main__":
    _main(memory=int(sys.argv[1]))
