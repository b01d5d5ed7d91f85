"""CC-TSPT and CC-ATSPT, from sections 5.2 and 5.4 of the paper.

Both treat each cluster as one fast machine, and order the jobs with MUSSQ. List-LPT then places the
tasks. A due date is an imaginary cluster of the job's own, as in section 6.
"""

import numpy as np

from sigmaq.scheduling.orderings.mussq import block_share, mussq
from sigmaq.scheduling.orderings.ordering import Ordering
from sigmaq.scheduling.problem.instance import Instance
from sigmaq.scheduling.problem.measures import Measures, speed_spread


def cc_tspt(instance: Instance, measures: Measures) -> Ordering:
    """Order the jobs by MUSSQ on their total scaled processing times (Definition 12)."""
    return Ordering(*mussq(instance, measures, instance.due))


def cc_atspt(instance: Instance, measures: Measures) -> Ordering:
    """Do as CC-TSPT does, with each job's floor as an imaginary cluster (Definition 16)."""
    return Ordering(*mussq(instance, measures, measures.floor))


def tspt_guarantee(instance: Instance, measures: Measures) -> float | None:
    """Return 2 + R (Theorem 14), or 2 + 1/ρ for unit tasks (Theorem 15).

    Neither holds with releases or busy machines. MUSSQ in blocks raises the 2 slightly.
    """
    if instance.release.any() or instance.free_at.any():
        return None
    base = 2 / (1 - block_share(instance))
    spread = speed_spread(instance, measures)
    if spread == 1 and len(instance.duration) and (instance.duration == 1).all():
        machines = np.diff(instance.first_machine)[instance.cluster]
        if (instance.speed == instance.speed[0]).all():
            return base + 1 / float(np.ceil(np.diff(instance.first_task) / machines).min())
    return base + spread
