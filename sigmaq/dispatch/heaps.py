"""Skew heaps of a table's rows, linked through the rows. A heap is identified by its top row."""

import math

from sigmaq.dispatch.state import Table
from sigmaq.kernels.arrays import NONE
from sigmaq.kernels.compiling import kernel


@kernel
def least(table: Table, top: int) -> float:
    """Return the smallest key in the heap, or infinity if the heap is empty."""
    key: float = math.inf if top == NONE else table[top].key
    return key


@kernel
def push(table: Table, top: int, row: int, key: float) -> int:
    """Add a row, and return the heap's new top."""
    node = table[row]
    node.key = key
    node.left = node.right = NONE
    return _merge(table, top, row)


@kernel
def pop(table: Table, top: int) -> int:
    """Remove the top row, and return the heap's new top."""
    return _merge(table, table[top].left, table[top].right)


@kernel
def _merge(table: Table, one: int, other: int) -> int:
    top = last = NONE
    while one != NONE and other != NONE:
        if (table[other].key, other) < (table[one].key, one):
            one, other = other, one
        if last == NONE:
            top = one
        else:
            table[last].left = one
        last, one = one, table[one].right
        table[last].right = table[last].left
    rest = max(one, other)
    if last == NONE:
        return rest
    table[last].left = rest
    return top
