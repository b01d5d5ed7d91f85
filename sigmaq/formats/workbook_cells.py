"""A script: a workbook comes in on standard input, and its cells go out as pickles.

A few kilobytes of workbook can describe gigabytes of cells, and calamine ends its process when it
runs out of memory. So it gets a process of its own, with a limit. This imports nothing of sigmaq's.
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
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    for about in workbook.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet or about.visible != SheetVisibleEnum.Visible:
            continue
        sheet = workbook.get_sheet_by_name(about.name)
        _, first_column = sheet.start or (0, 0)
        yield "sheet", about.name
        rows = ([""] * first_column + row for row in sheet.iter_rows())  # from row 1, even if empty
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
    except BaseException as error:  # a panic in calamine is no Exception
        pickle.dump(("error", str(error)), sys.stdout.buffer)


if __name__ == "__main__":
    _main(memory=int(sys.argv[1]))
