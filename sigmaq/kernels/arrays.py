"""Array types, and helpers for the flat arrays that kernels read. This file needs no numba."""

from typing import cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# Kernels pass these in place of literals, as numba compiles a function again for each literal.
ZERO, ONE = cast(int, np.int64(0)), cast(int, np.int64(1))
NONE = cast(int, np.int64(-1))  # This index means that there is no such item.


def totals(label: Ints, values: Floats, count: int) -> Floats:
    """Return, for each of `count` labels, the sum of the values that have that label."""
    return np.bincount(label, values, count).astype(np.float64, copy=False)


def greatest(label: Ints, values: Floats, count: int) -> Floats:
    """Return, for each label, the greatest of its values, or 0 if that is greater."""
    result = np.zeros(count)
    np.maximum.at(result, label, values)
    return result


def least(label: Ints, values: Floats, count: int) -> Floats:
    """Return, for each label, the least of its values, or infinity if it has none."""
    result = np.full(count, np.inf)
    np.minimum.at(result, label, values)
    return result


def spans(first: Ints, owners: Ints) -> Ints:
    """Return the indices from `first[i]` up to `first[i + 1]`, for each i of `owners` in turn."""
    sizes = first[owners + 1] - first[owners]
    shift = first[owners] - (sizes.cumsum() - sizes)
    owned: Ints = np.arange(sizes.sum()) + shift.repeat(sizes)
    return owned
