"""Jobs, subjobs, tasks and machines as flat arrays, which is the form that kernels read."""

from typing import NamedTuple

import numpy as np

from sigmaq.dispatch.demands import Demands
from sigmaq.kernels.arrays import Floats, Ints


class Instance(NamedTuple):
    """Jobs, subjobs, tasks and machines, numbered from 0. Subjobs are stored sparsely.

    A `first_*` array has one more entry than its owners: job j owns the subjobs
    `first_subjob[j]:first_subjob[j + 1]`, and likewise for tasks and machines.
    """

    weight: Floats  # This and the next three arrays have an entry for each job.
    due: Floats  # A job costs weight × max(completion, due). With no due date, this is 0.
    arrival: Floats  # `fifo` sorts the jobs by this time.
    first_subjob: Ints
    job: Ints  # This and the next three arrays have an entry for each subjob.
    cluster: Ints  # A movable subjob has its first site here, and all of them in `Demands`.
    release: Floats
    first_task: Ints  # Every subjob has at least one task.
    duration: Floats  # Each subjob's tasks are stored longest first.
    first_machine: Ints  # This has an entry for each cluster.
    speed: Floats  # Machines are stored in the order written.
    free_at: Floats  # Each machine's running task ends at this time. Offline, it is 0.


def work_of(instance: Instance) -> Floats:
    """Return the sum of each subjob's durations."""
    return np.add.reduceat(instance.duration, instance.first_task[:-1])


def by_cluster(instance: Instance, subjobs: Ints) -> Ints:
    """Group the subjobs by cluster, keeping their order within each cluster."""
    # numpy sorts small integer types in linear time.
    narrowest = np.min_scalar_type(len(instance.first_machine))
    return subjobs[instance.cluster[subjobs].astype(narrowest).argsort(kind="stable")]


def whole_clusters(instance: Instance) -> Demands:
    """Return the demands of a plain instance, in which each cluster counts as one host."""
    subjobs, clusters = len(instance.job), len(instance.first_machine) - 1
    return Demands(
        first_site=np.arange(subjobs + 1),
        site=instance.cluster,
        cpus=np.ones(subjobs, np.int64),
        memory=np.zeros(subjobs, np.int64),
        gpus=np.zeros(subjobs, np.int64),
        host=np.arange(clusters).repeat(np.diff(instance.first_machine)),
        host_memory=np.full(clusters, np.inf),
        host_gpus=np.zeros(clusters, np.int64),
    )
