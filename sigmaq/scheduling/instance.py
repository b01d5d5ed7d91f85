"""A scheduling problem as flat arrays: the form that every compiled kernel reads."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


class Instance(NamedTuple):
    """Jobs, subjobs, tasks and machines, numbered from 0. Subjobs are stored sparsely.

    A `first_*` array has one more entry than its owners: job j owns the subjobs
    `first_subjob[j]:first_subjob[j + 1]`, and likewise for tasks and machines.
    """

    weight: Floats  # by job
    due: Floats  # by job: its cost is weight × max(completion, due); 0 for none
    arrival: Floats  # by job: the key of `fifo`
    first_subjob: Ints  # by job
    job: Ints  # by subjob
    cluster: Ints  # by subjob
    release: Floats  # by subjob
    first_task: Ints  # by subjob; every subjob has a task
    duration: Floats  # by task, longest first within each subjob
    first_machine: Ints  # by cluster
    speed: Floats  # by machine, in the order written
    free_at: Floats  # by machine: when its running task ends; 0 offline


def work_of(instance: Instance) -> Floats:
    """By subjob: the sum of its tasks' durations."""
    return np.add.reduceat(instance.duration, instance.first_task[:-1])


def by_cluster(instance: Instance, subjobs: Ints) -> Ints:
    """The subjobs grouped by cluster, each group in the order given."""
    narrowest = np.min_scalar_type(len(instance.first_machine))  # numpy sorts those in linear time
    return subjobs[instance.cluster[subjobs].astype(narrowest).argsort(kind="stable")]


def spans(first: Ints, owners: Ints) -> Ints:
    """What the owners own according to a `first_*` array, owner by owner."""
    sizes = first[owners + 1] - first[owners]
    shift = first[owners] - (sizes.cumsum() - sizes)
    owned: Ints = np.arange(sizes.sum()) + shift.repeat(sizes)
    return owned
