"""One lower bound for any mix of waits, movable and wide tasks, speeds, releases and due dates."""

import numpy as np

from sigmaq.scheduling.demands import Demands
from sigmaq.scheduling.general.graph import Edges
from sigmaq.scheduling.general.problem import Problem
from sigmaq.scheduling.general.relaxation import quick_bracket
from sigmaq.scheduling.instance import Floats, Instance
from sigmaq.scheduling.measures import measure
from sigmaq.scheduling.orderings import cc_atspt


def lower_bound(
    instance: Instance,
    demands: Demands | None = None,
    edges: Edges | None = None,
    busy_for: Floats | None = None,
) -> float:
    """No schedule has a lower objective. It costs about as much as a plan.

    `busy_for` is by job: when its running tasks end.
    """
    if busy_for is None:
        busy_for = np.zeros_like(instance.weight)
    if demands or (edges and len(edges.child)):
        return quick_bracket(Problem(instance, edges or Edges.none(), busy_for, demands)).lower
    instance = instance._replace(due=np.maximum(instance.due, busy_for))
    measures = measure(instance)
    return max(float(instance.weight @ measures.floor), cc_atspt(instance, measures).lower_bound)
