"""Building millions of objects quickly."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Turn off Python's cyclic garbage collector inside the block.

    Parsed data has no reference cycles, and searching it for them would take two thirds of the
    time.
    """
    # The program or another thread has turned the collector off, and will turn it on again.
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
