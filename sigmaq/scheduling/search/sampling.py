"""Random seeds and weighted samples for the local searches."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints


def seeds_from(seed: int) -> Iterator[int]:
    """Yield a different seed for each call of a kernel."""
    return ((seed * 2_654_435_761 + call) % 2**32 for call in count())


def picks_by(importance: Floats) -> Ints:
    """Return indices, each repeated in proportion to its importance, for a kernel to draw from."""
    total = (importance + 0.02 * importance.mean() + 1e-300).cumsum()
    draws = 8 * len(total)
    picks: Ints = total.searchsorted((np.arange(draws) + 0.5) * (total[-1] / draws))
    return picks
