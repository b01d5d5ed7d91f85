"""Progress on standard error: a bar on a terminal, and a line now and then elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sigmaq_cli.output import note

Show = Callable[[int, int, str], None]  # tasks ended, tasks in all, a remark

_LINE_EVERY_SECONDS = 5.0


@contextmanager
def progress() -> Iterator[Show]:
    if not sys.stderr.isatty():
        yield _Lines()
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    text = TextColumn("{task.description}", markup=False)
    columns = BarColumn(), TimeElapsedColumn(), text
    with Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    ) as bar:
        row = bar.add_task("", total=None)
        yield lambda done, total, remark: bar.update(
            row, completed=done, total=total, description=_describe(done, total, remark)
        )


class _Lines:
    def __init__(self) -> None:
        self._due = time.monotonic() + _LINE_EVERY_SECONDS
        self._last = ""

    def __call__(self, done: int, total: int, remark: str) -> None:
        line = _describe(done, total, remark)
        if time.monotonic() >= self._due and line != self._last:
            note(line)
            self._due, self._last = time.monotonic() + _LINE_EVERY_SECONDS, line


def _describe(done: int, total: int, remark: str) -> str:
    return f"{done:,}/{total:,} tasks" + (f", {remark}" if remark else "")
