"""The paper's orderings, extended to jobs that wait for others. No guarantee carries over."""

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.scheduling.orderings.by_name import ORDERINGS
from sigmaq.scheduling.problem.problem import Problem

LEAD = 0.5  # CC-LP ranks a subjob by its middle and not by its end, and this lead does the same.
LEADS = (LEAD, 1.0, 1e-6)  # `auto` tries these leads. The last one only breaks ties.


def order_jobs(problem: Problem, name: str) -> Ints:
    """Rank groups of jobs by the named ordering. All but `fifo` put parents before children."""
    if name == "fifo":
        return ORDERINGS[name](problem.instance, problem.measures).jobs
    instance, measures, _ = problem.merged(problem.group, problem.group_count)
    groups = ORDERINGS[name](instance, measures).jobs
    graph, place = problem.graph, groups.argsort()
    if name == "swag":  # SWAG asks what could end first, and nothing ends before its parents.
        rank = graph.down(place[problem.group])
    else:  # A group without weight gives its parents no urgency, however small it is.
        place[instance.weight == 0] += len(place)
        rank = -graph.up(-place[problem.group])
    path = problem.tails(rank) + problem.length
    return graph.order[np.lexsort([key[graph.order] for key in (-path, -problem.urgency, rank)])]


def order_by_targets(problem: Problem, target: Floats, lead: Floats | float = LEAD) -> Ints:
    """Order the jobs by their owners' target ends, less `lead` × the path to the owner.

    A job's owner is the job whose weight it delays. With a lead of 1, the key is the job's latest
    start. Each job comes after its parents.
    """
    graph, owner, instance = problem.graph, problem.owner, problem.instance
    end = np.where(problem.urgency > 0, np.maximum(target, instance.due)[owner], np.inf)
    key = -graph.up(lead * problem.path - end)
    return graph.order[key[graph.order].argsort(kind="stable")]
