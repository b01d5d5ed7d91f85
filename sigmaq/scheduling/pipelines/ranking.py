"""The named orderings, applied to whole pipelines."""

import numpy as np

from sigmaq.scheduling.instance import Floats, Ints
from sigmaq.scheduling.orderings import ORDERINGS
from sigmaq.scheduling.pipelines.problem import Pipelines
from sigmaq.scheduling.pipelines.relaxation import quick_bracket

LEAD = 0.5  # as CC-LP ranks a subjob by its middle, and not by its end
LEADS = (LEAD, 1.0, 1e-6)  # that `auto` tries; the last only breaks ties


def order_jobs(pipelines: Pipelines, name: str) -> Ints:
    """The jobs, first to last. All but `fifo` put each after its parents."""
    if name == "fifo":
        return ORDERINGS[name](pipelines.instance, pipelines.measures).jobs
    if name == "cc-lp":
        return order_by_targets(pipelines, quick_bracket(pipelines).point)
    instance, measures, _ = pipelines.merged(pipelines.group, pipelines.group_count)
    groups = ORDERINGS[name](instance, measures).jobs
    graph, place = pipelines.graph, groups.argsort()
    if name == "swag":  # it asks what could end first, and nothing ends before its parents
        rank = graph.down(place[pipelines.group])
    else:  # a group without weight lends its parents no urgency, however small it is
        place[instance.weight == 0] += len(place)
        rank = -graph.up(-place[pipelines.group])
    path = pipelines.tails(rank) + pipelines.length
    return graph.order[np.lexsort([key[graph.order] for key in (-path, -pipelines.promise, rank)])]


def order_by_targets(pipelines: Pipelines, target: Floats, lead: Floats | float = LEAD) -> Ints:
    """The jobs by when their owners should end, less `lead` times the path from their starts.

    With a lead of 1 that is each job's latest start. Each comes after its parents.
    """
    graph, owner, instance = pipelines.graph, pipelines.owner, pipelines.instance
    end = np.where(pipelines.promise > 0, np.maximum(target, instance.due)[owner], np.inf)
    key = -graph.up(lead * pipelines.path - end)
    return graph.order[key[graph.order].argsort(kind="stable")]
