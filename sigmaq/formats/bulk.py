"""Building millions of objects quickly."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Parsed data has no cycles, and looking for them would take two thirds of the time."""
    if not gc.isenabled():  # by the program or another thread, which will also enable it
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
