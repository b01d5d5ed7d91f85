"""An order of jobs, and its conversion to a *sequence*: all subjobs, by cluster and in order."""

from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints, spans
from sigmaq.scheduling.problem.instance import Instance, by_cluster


class Ordering(NamedTuple):
    jobs: Ints  # The jobs are listed from first to last.
    lower_bound: float = 0.0  # Some methods also prove a bound on the objective.


def sequence_by(instance: Instance, key: Floats | Ints) -> Ints:
    """Group the subjobs by cluster, and sort each group by rising key, then by file order."""
    return np.lexsort((key, instance.cluster))


def sequence_of(instance: Instance, jobs: Ints) -> Ints:
    """Group the subjobs by cluster, and put each group in the order of `jobs`."""
    return by_cluster(instance, spans(instance.first_subjob, jobs))
