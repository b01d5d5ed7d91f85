"""CC-LP, from section 4 of the paper: solve LP1, sort each cluster, and apply List-LPT.

This file has the sort and the guarantee. `bounds/lp1.py` solves LP1.
"""

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.scheduling.orderings.ordering import sequence_by
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures, speed_spread


def cc_lp(instance: Instance, measures: Measures, completion: Floats) -> Ints:
    """Sort each cluster's subjobs by Cⱼ − pⱼᵢ ÷ 2μⱼᵢ, where `completion` is LP1's solution C."""
    return sequence_by(instance, completion[instance.job] - measures.solo / 2)


def lp_guarantee(instance: Instance, measures: Measures) -> float | None:
    """Return CC-LP's ratio to the value of the LP solution that it rounds.

    That is 2 + R, or 3 + R with releases (Theorem 8). R is 1 on identical machines (Theorem 9), and
    drops out if each subjob's tasks are also equally long (Theorem 10).
    """
    if instance.free_at.any():
        return None
    base = 3.0 if instance.release.any() else 2.0
    spread = speed_spread(instance, measures)
    longest, shortest = instance.first_task[:-1], instance.first_task[1:] - 1
    even = (instance.duration[longest] == instance.duration[shortest]).all()
    return base if even and spread == 1 else base + spread
