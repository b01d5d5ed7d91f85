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
