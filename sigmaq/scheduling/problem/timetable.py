"""Where and when each task of an instance runs."""

from typing import NamedTuple

import numpy as np

from sigmaq.kernels.arrays import Floats, Ints
from sigmaq.scheduling.problem.instance import Instance


class Timetable(NamedTuple):
    machine: Ints  # Each task's machine is numbered within its cluster.
    start: Floats
    end: Floats
    completion: Floats  # This array has an entry for each job, and the others for each task.

    @classmethod
    def blank(cls, instance: Instance) -> "Timetable":
        tasks, jobs = len(instance.duration), len(instance.weight)
        return cls(np.empty(tasks, np.int64), np.empty(tasks), np.empty(tasks), np.zeros(jobs))

    def objective(self, instance: Instance) -> float:
        return float((instance.weight * np.maximum(self.completion, instance.due)).sum())


class Assignment(NamedTuple):
    """The site and machines of each task in a timetable, if any task is movable or wide."""

    place: Ints  # Each task's site is this entry of `Demands.site`.
    cluster: Ints
    first_machine: Ints  # Each task's span of `machines` begins here.
    machines: Ints  # They are numbered within the cluster. The timetable has each task's first.
