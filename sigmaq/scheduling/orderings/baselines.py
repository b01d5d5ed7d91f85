"""Two simple orderings to compare the others with. The paper has neither."""

import numpy as np

from sigmaq.scheduling.orderings.ordering import Ordering
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures


def fifo(instance: Instance, measures: Measures) -> Ordering:
    """Order the jobs by arrival."""
    return Ordering(instance.arrival.argsort(kind="stable"))


def wspt(instance: Instance, measures: Measures) -> Ordering:
    """Order the jobs by total load ÷ weight, which is weighted shortest processing time first."""
    weight = instance.weight
    load = np.bincount(instance.job, measures.load, len(weight))
    # A job with no weight gets infinity, and goes last.
    with np.errstate(divide="ignore", over="ignore"):
        ratio = np.divide(load, weight, out=np.zeros(len(load)), where=load > 0)
    return Ordering(ratio.argsort(kind="stable"))
