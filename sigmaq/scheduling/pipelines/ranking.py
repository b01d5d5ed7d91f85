"""The named orderings, applied to whole pipelines."""

import numpy as np

from sigmaq.scheduling.instance import Ints
from sigmaq.scheduling.orderings import ORDERINGS
from sigmaq.scheduling.pipelines.problem import Pipelines


def order_jobs(pipelines: Pipelines, name: str) -> Ints:
    """The jobs, first to last. All but `fifo` put each after its parents."""
    if name == "fifo":
        return ORDERINGS[name](pipelines.instance, pipelines.measures).jobs
    group = pipelines.group
    instance, measures, _ = pipelines.merged(group, int(group.max()) + 1)
    return jobs_by(pipelines, ORDERINGS[name](instance, measures).jobs.argsort()[group])


def jobs_by(pipelines: Pipelines, key: np.ndarray) -> Ints:
    """The jobs by the least key at or below each; among equals, the longest path first."""
    graph = pipelines.graph
    inherited = -graph.up(-key)
    path = pipelines.tails(inherited) + pipelines.length
    keys = (-path, -pipelines.promise, inherited)
    return graph.order[np.lexsort([each[graph.order] for each in keys])]
