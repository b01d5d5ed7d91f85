"""The approximation ratios that the paper proves, for the instance at hand."""

import numpy as np

from sigmaq.scheduling.instance import Instance
from sigmaq.scheduling.measures import Measures
from sigmaq.scheduling.mussq import block_share


def tspt_guarantee(instance: Instance, measures: Measures) -> float | None:
    """The ratio of CC-TSPT and CC-ATSPT, which have none once anything starts late."""
    if instance.release.any() or instance.free_at.any():
        return None
    base = 2 / (1 - block_share(instance))
    spread = _speed_spread(instance, measures)
    if spread == 1 and len(instance.duration) and (instance.duration == 1).all():
        machines = np.diff(instance.first_machine)[instance.cluster]
        if (instance.speed == instance.speed[0]).all():
            return base + 1 / float(np.ceil(np.diff(instance.first_task) / machines).min())
    return base + spread


def lp_guarantee(instance: Instance, measures: Measures) -> float | None:
    """The ratio of CC-LP to the value of the LP point that it rounds."""
    if instance.free_at.any():
        return None
    base = 3.0 if instance.release.any() else 2.0
    spread = _speed_spread(instance, measures)
    longest, shortest = instance.first_task[:-1], instance.first_task[1:] - 1
    even = (instance.duration[longest] == instance.duration[shortest]).all()
    return base if even and spread == 1 else base + spread


def _speed_spread(instance: Instance, measures: Measures) -> float:
    """R: the largest ratio of a cluster's top speed to its mean, over the clusters in use."""
    spread, speeds = 1.0, instance.speed[measures.fastest].tolist()
    machines, members = instance.first_machine.tolist(), measures.first_member.tolist()
    for cluster in range(len(machines) - 1):
        own = speeds[machines[cluster] : machines[cluster + 1]]
        if members[cluster] < members[cluster + 1] and own[0] != own[-1]:
            spread = max(spread, own[0] * len(own) / sum(own))
    return spread
