"""Treaps of a table's rows, in the order of their keys. A tree is identified by its root.

Each row has a vector of its `own` measures, and the `least` of each measure in its subtree. A
search for rows within some bounds can therefore skip whole subtrees.
"""

import numpy as np

from sigmaq.dispatch.state import Table, record
from sigmaq.kernels.arrays import NONE, Floats
from sigmaq.kernels.compiling import kernel

MEASURES = 10
NODE = record(
    key=np.float64,
    left=np.int64,
    right=np.int64,
    parent=np.int64,
    priority=np.int64,
    own=(np.float64, MEASURES),
    least=(np.float64, MEASURES),
)
_PRIORITIES = np.random.default_rng(0).permutation(1 << 16)


def new_nodes(count: int) -> Table:
    nodes = np.zeros(count, NODE)
    rows = np.arange(count)
    nodes["priority"] = _PRIORITIES[(rows + (rows >> 16)) % len(_PRIORITIES)]
    return nodes


@kernel
def add(nodes: Table, root: int, row: int, key: float) -> int:
    """Insert a row, and return the tree's new root."""
    node = nodes[row]
    node.key = key
    node.left = node.right = node.parent = NONE
    _sum_up(nodes, row)
    below, goes_left = root, False
    while below != NONE:
        node.parent = below
        _lower(nodes, below, row)
        goes_left = key < nodes[below].key or (key == nodes[below].key and row < below)
        below = nodes[below].left if goes_left else nodes[below].right
    if goes_left:
        nodes[node.parent].left = row
    elif root != NONE:
        nodes[node.parent].right = row
    while node.parent != NONE and node.priority > nodes[node.parent].priority:
        _rotate_up(nodes, row)
    return row if node.parent == NONE else root


@kernel
def remove(nodes: Table, root: int, row: int) -> int:
    """Remove a row, and return the tree's new root."""
    node = nodes[row]
    while node.left != NONE and node.right != NONE:
        higher = node.left if nodes[node.left].priority > nodes[node.right].priority else node.right
        _rotate_up(nodes, higher)
    root = max(node.left, node.right)
    above = node.parent
    _replace(nodes, row, root)
    while above != NONE:
        _sum_up(nodes, above)
        root, above = above, nodes[above].parent
    return int(root)


@kernel
def following(nodes: Table, root: int, row: int, bounds: Floats) -> int:
    """Return the next row that is within either row of `bounds`. After NONE comes the first."""
    while True:
        below = root if row == NONE else nodes[row].right
        if below != NONE and _within(nodes[below].least, bounds):
            while below != NONE and _within(nodes[below].least, bounds):
                row, below = below, nodes[below].left
        elif row != NONE:
            below, row = row, nodes[row].parent
            while row != NONE and nodes[row].right == below:
                below, row = row, nodes[row].parent
        if row == NONE or _within(nodes[row].own, bounds):
            return row


@kernel
def _within(measures: Floats, bounds: Floats) -> bool:
    first = second = True
    for measure in range(MEASURES):
        first &= measures[measure] <= bounds[0, measure]
        second &= measures[measure] <= bounds[1, measure]
    return first or second


@kernel
def _rotate_up(nodes: Table, row: int) -> None:
    node, above = nodes[row], nodes[row].parent
    parent = nodes[above]
    _replace(nodes, above, row)
    if parent.left == row:
        moved = parent.left = node.right
        node.right = above
    else:
        moved = parent.right = node.left
        node.left = above
    parent.parent = row
    if moved != NONE:
        nodes[moved].parent = above
    _sum_up(nodes, above)
    _sum_up(nodes, row)


@kernel
def _replace(nodes: Table, row: int, other: int) -> None:
    """Make `other` the child of this row's parent, in place of the row."""
    above = nodes[row].parent
    if other != NONE:
        nodes[other].parent = above
    if above != NONE and nodes[above].left == row:
        nodes[above].left = other
    elif above != NONE:
        nodes[above].right = other


@kernel
def _sum_up(nodes: Table, row: int) -> None:
    node = nodes[row]
    for measure in range(MEASURES):
        node.least[measure] = node.own[measure]
    if node.left != NONE:
        _lower(nodes, row, node.left)
    if node.right != NONE:
        _lower(nodes, row, node.right)


@kernel
def _lower(nodes: Table, row: int, other: int) -> None:
    least, others = nodes[row].least, nodes[other].least
    for measure in range(MEASURES):
        least[measure] = min(least[measure], others[measure])
