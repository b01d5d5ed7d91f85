"""The named orderings, applied to whole pipelines."""

import numpy as np

from sigmaq.scheduling.general.problem import Problem
from sigmaq.scheduling.general.relaxation import quick_bracket
from sigmaq.scheduling.instance import Floats, Ints
from sigmaq.scheduling.orderings import ORDERINGS

LEAD = 0.5  # as CC-LP ranks a subjob by its middle, and not by its end
LEADS = (LEAD, 1.0, 1e-6)  # that `auto` tries; the last only breaks ties


def order_jobs(problem: Problem, name: str) -> Ints:
    """The jobs, first to last. All but `fifo` put each after its parents."""
    if name == "fifo":
        return ORDERINGS[name](problem.instance, problem.measures).jobs
    if name == "cc-lp":
        return order_by_targets(problem, quick_bracket(problem).point)
    instance, measures, _ = problem.merged(problem.group, problem.group_count)
    groups = ORDERINGS[name](instance, measures).jobs
    graph, place = problem.graph, groups.argsort()
    if name == "swag":  # it asks what could end first, and nothing ends before its parents
        rank = graph.down(place[problem.group])
    else:  # a group without weight lends its parents no urgency, however small it is
        place[instance.weight == 0] += len(place)
        rank = -graph.up(-place[problem.group])
    path = problem.tails(rank) + problem.length
    return graph.order[np.lexsort([key[graph.order] for key in (-path, -problem.promise, rank)])]


def order_by_targets(problem: Problem, target: Floats, lead: Floats | float = LEAD) -> Ints:
    """The jobs by when their owners should end, less `lead` times the path from their starts.

    With a lead of 1 that is each job's latest start. Each comes after its parents.
    """
    graph, owner, instance = problem.graph, problem.owner, problem.instance
    end = np.where(problem.promise > 0, np.maximum(target, instance.due)[owner], np.inf)
    key = -graph.up(lead * problem.path - end)
    return graph.order[key[graph.order].argsort(kind="stable")]
