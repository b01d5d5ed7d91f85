"""How much of each lane is free at each time, while tasks are packed."""

from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.compiling import inlined_kernel, kernel
from sigmaq.scheduling.dispatch.state import NONE
from sigmaq.scheduling.instance import Floats, Ints

MOST_SPANS, LEAST_SPANS = 16_384, 16  # that a lane remembers; its oldest gaps are given up
ALL_SPANS = 4_000_000  # over all lanes, which bounds the memory used
_BACK = NONE  # a shift by -1


class Lanes(NamedTuple):
    """By lane: spans of time in rising order, the last of which never ends."""

    begins: Floats  # and by span
    free: Ints  # and by span: how much is
    size: Ints  # how many spans it has

    @classmethod
    def blank(cls, count: int) -> "Lanes":
        shape = count, max(min(MOST_SPANS, ALL_SPANS // count), LEAST_SPANS)
        return cls(np.empty(shape), np.empty(shape, np.int64), np.empty(count, np.int64))

    def clear(self, stock: Ints) -> None:
        self.begins[:, 0] = -np.inf
        self.free[:, 0] = stock
        self.size[:] = 1


@inlined_kernel
def find(
    lanes: Lanes, lane: int, need: int, start: float, length: float
) -> tuple[float, int, int, int]:
    """The first gap so long from `start` on: its time, first span and amount, and the cost."""
    begins, free, size = lanes.begins[lane], lanes.free[lane], lanes.size[lane]
    start = max(start, begins[0])
    first, high = 0, size
    while first + 1 < high:
        middle = (first + high) // 2
        if begins[middle] <= start:
            first = middle
        else:
            high = middle
    span, least = first, free[first]
    while least < need or (span + 1 < size and begins[span + 1] < start + length):
        span += 1
        if least < need:
            first, start, least = span, begins[span], free[span]
        least = min(least, free[span])
    return start, first, least, 40 + span - high


@kernel
def occupy(lanes: Lanes, lane: int, first: int, start: float, end: float, count: int) -> int:
    """Take so much from `start`, which is in the span `first`. Returns the cost."""
    begins, free, size = lanes.begins[lane], lanes.free[lane], int(lanes.size[lane])
    after = first + 1  # the first span that is left whole
    while after < size and begins[after] < end:
        after += 1
    head = int(begins[first] < start)
    tail = int(after == size or begins[after] > end)
    if head + tail:
        _shift(begins, free, after - tail, size, head + tail)
    if tail:
        begins[after + head] = end
    if head:
        _shift(begins, free, first, after, head)
        begins[first + head] = start
    for span in range(first + head, after + head):
        free[span] -= count
    size += head + tail
    first += head
    if first and free[first] == free[first - 1]:
        _shift(begins, free, first + 1, size, _BACK)
        size -= 1
    if size + 2 > len(begins):
        _shift(begins, free, size // 2, size, -(size // 2))
        size -= size // 2
    lanes.size[lane] = size
    return after - first + abs(size - after) // 2


@kernel
def _shift(begins: Floats, free: Ints, first: int, end: int, by: int) -> None:
    # Unsigned indices need no check for wrapping round.
    for step in range(end - first):
        span = end - 1 - step if by > 0 else first + step
        begins[np.uint64(span + by)] = begins[np.uint64(span)]
        free[np.uint64(span + by)] = free[np.uint64(span)]
