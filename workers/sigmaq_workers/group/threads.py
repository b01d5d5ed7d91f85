"""A worker's threads, none of which it can do without."""

import logging
import os
import threading
from collections.abc import Callable

log = logging.getLogger(__name__)


def start_vital_thread(name: str, work: Callable[[], None]) -> None:
    threading.Thread(target=or_exit, args=(name, work), name=name, daemon=True).start()


def or_exit(name: str, work: Callable[[], None]) -> None:
    """Run `work`, and end the whole process if it raises."""
    try:
        work()
    except BaseException:
        log.exception("the %s failed", name)
        os._exit(1)  # the guardian kills the tasks, and the lease returns them
