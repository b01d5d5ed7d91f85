"""Where and when each task of an instance runs."""

from typing import NamedTuple

import numpy as np

from sigmaq.scheduling.instance import Floats, Instance, Ints


class Timetable(NamedTuple):
    machine: Ints  # by task: the machine's index within its cluster
    start: Floats  # by task
    end: Floats  # by task
    completion: Floats  # by job

    @classmethod
    def blank(cls, instance: Instance) -> "Timetable":
        tasks, jobs = len(instance.duration), len(instance.weight)
        return cls(np.empty(tasks, np.int64), np.empty(tasks), np.empty(tasks), np.zeros(jobs))

    def objective(self, instance: Instance) -> float:
        return float((instance.weight * np.maximum(self.completion, instance.due)).sum())


class Seats(NamedTuple):
    """Where the tasks of a timetable ran, if any is movable or wide."""

    place: Ints  # by task: its entry in `Demands.site`
    cluster: Ints  # by task
    first_machine: Ints  # by task: its span of `machines`
    machines: Ints  # indices within the cluster; a task's first is the timetable's
