"""Resource profiles: how much of each resource is free at each time, while tasks are packed."""

from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import NONE, Floats, Ints
from sigmaq.kernels.compiling import inlined_kernel, kernel

MOST_SPANS, LEAST_SPANS = 16_384, 16  # A full profile forgets its oldest gaps.
ALL_SPANS = 4_000_000  # This limit on all profiles together bounds the memory used.
_BACK = NONE  # This shifts spans by −1.


class Profiles(NamedTuple):
    """Each resource has a row of spans in time order. Its last span never ends."""

    begins: Floats  # Each span begins at this time.
    free: Ints  # This much of the resource is free during each span.
    size: Ints  # Each resource has this many spans.

    @classmethod
    def blank(cls, count: int) -> "Profiles":
        shape = count, max(min(MOST_SPANS, ALL_SPANS // count), LEAST_SPANS)
        return cls(np.empty(shape), np.empty(shape, np.int64), np.empty(count, np.int64))

    def clear(self, capacity: Ints) -> None:
        self.begins[:, 0] = -np.inf
        self.free[:, 0] = capacity
        self.size[:] = 1


@inlined_kernel
def find(
    profiles: Profiles, resource: int, wanted: int, start: float, length: float
) -> tuple[float, int, int, int]:
    """Find the first time from `start` on at which enough is free for `length` seconds.

    Return that time, its span, the least amount that is free throughout, and the work spent.
    """
    begins, free, size = profiles.begins[resource], profiles.free[resource], profiles.size[resource]
    start = max(start, begins[0])
    first, high = 0, size
    while first + 1 < high:
        middle = (first + high) // 2
        if begins[middle] <= start:
            first = middle
        else:
            high = middle
    span, least = first, free[first]
    while least < wanted or (span + 1 < size and begins[span + 1] < start + length):
        span += 1
        if least < wanted:
            first, start, least = span, begins[span], free[span]
        least = min(least, free[span])
    return start, first, least, 40 + span - high


@kernel
def occupy(
    profiles: Profiles, resource: int, first: int, start: float, end: float, count: int
) -> int:
    """Take `count` from `start`, in the span `first`, until `end`. Return the work spent."""
    begins, free, size = (
        profiles.begins[resource],
        profiles.free[resource],
        int(profiles.size[resource]),
    )
    after = first + 1  # This becomes the first span that the task does not touch.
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
    profiles.size[resource] = size
    return after - first + abs(size - after) // 2


@kernel
def _shift(begins: Floats, free: Ints, first: int, end: int, by: int) -> None:
    # numba does not check unsigned indices for negative values, which is quicker.
    for step in range(end - first):
        span = end - 1 - step if by > 0 else first + step
        begins[np.uint64(span + by)] = begins[np.uint64(span)]
        free[np.uint64(span + by)] = free[np.uint64(span)]
