"""Progress on standard error: a bar on a terminal, and a line now and then elsewhere."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sigmaq_cli.output import note, one_line

# The arguments are the number of tasks that have ended, the total, and a remark.
Show = Callable[[int, int, str], None]

_LINE_EVERY_SECONDS = 5.0
_BAR_WIDTH = 20


@contextmanager
def progress() -> Iterator[Show]:
    """Yield a function that shows progress. Other output to standard error goes above the bar."""
    if not sys.stderr.isatty() or os.environ.get("TERM") == "dumb":
        yield _Lines()
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
    from rich.table import Column

    rest_of_line = Column(ratio=1, no_wrap=True, overflow="ellipsis")
    text = TextColumn("{task.description}", markup=False, table_column=rest_of_line)
    with Progress(
        *(BarColumn(_BAR_WIDTH), TimeElapsedColumn(), text),
        console=Console(stderr=True, markup=False, emoji=False, highlight=False),
        transient=True,
        expand=True,
        refresh_per_second=4,
        redirect_stdout=False,
    ) as bar:
        row = bar.add_task("", total=None)
        yield lambda done, total, remark: bar.update(
            row, completed=done, total=total, description=_describe(done, total, remark)
        )


class _Lines:
    """Shows progress without a terminal: a line every few seconds, if more tasks have ended."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _LINE_EVERY_SECONDS
        self._done: int | None = None

    def __call__(self, done: int, total: int, remark: str) -> None:
        if time.monotonic() >= self._due and done != self._done:
            note(_describe(done, total, remark))
            self._due, self._done = time.monotonic() + _LINE_EVERY_SECONDS, done


def _describe(done: int, total: int, remark: str) -> str:
    return f"{done:,}/{total:,} tasks" + (f", {one_line(remark)}" if remark else "")
