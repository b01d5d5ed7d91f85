"""Sums and extremes of values that share a label, such as those of one job's subjobs."""

import numpy as np

from sigmaq.scheduling.instance import Floats, Ints


def totals(label: Ints, values: Floats, count: int) -> Floats:
    return np.bincount(label, values, count).astype(np.float64, copy=False)


def greatest(label: Ints, values: Floats, count: int) -> Floats:
    """By label: the greatest of its values, and at least 0."""
    result = np.zeros(count)
    np.maximum.at(result, label, values)
    return result


def least(label: Ints, values: Floats, count: int) -> Floats:
    """By label: the least of its values, or infinity."""
    result = np.full(count, np.inf)
    np.minimum.at(result, label, values)
    return result
