"""An app's `worker_max_tasks_per_child` and `worker_max_memory_per_child`."""

import re
from contextlib import suppress
from typing import Any

from billiard.compat import mem_rss  # type: ignore[import-untyped]


class ChildLimits:
    def __init__(self, app: Any) -> None:
        self._max_tasks = _limit(app, "worker_max_tasks_per_child")
        self._max_kib = _limit(app, "worker_max_memory_per_child")
        self._tasks = 0

    def count_task(self) -> bool:
        """Count a task that has ended, and return whether the child has now reached a limit."""
        self._tasks += 1
        if self._max_tasks and self._tasks >= self._max_tasks:
            return True
        return bool(self._max_kib and _peak_kib() > self._max_kib)


def _limit(app: Any, setting: str) -> float | None:
    """Return the setting as a number, or None for no limit. It may be given as text."""
    value = getattr(app.conf, setting)
    try:
        limit = float(value or 0)
    except (TypeError, ValueError):
        raise ValueError(f"the app's {setting} is {value!r}, but must be a number") from None
    return limit if limit > 0 else None


def _peak_kib() -> float:
    """Return this process's peak memory in KiB.

    /proc is preferred to the `ru_maxrss` that Celery reads, because on Linux that figure starts
    from the size of the worker.
    """
    with suppress(OSError), open("/proc/self/status", "rb") as status:
        if found := re.search(rb"VmHWM:\s*(\d+)", status.read()):
            return int(found[1])
    return float(mem_rss())
