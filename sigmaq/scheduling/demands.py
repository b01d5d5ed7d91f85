"""Where an instance's tasks may run and what they hold, if any is movable or wide."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.scheduling.instance import Floats, Instance, Ints


class Demands(NamedTuple):
    """Beside an `Instance`, whose `cluster` is then only each subjob's first site.

    A job may have several subjobs at a cluster, and all tasks of a subjob have one shape.
    """

    first_site: Ints  # by subjob
    site: Ints  # clusters, each with a host that can hold the subjob's shape
    cpus: Ints  # by subjob
    memory: Ints  # by subjob
    gpus: Ints  # by subjob
    host: Ints  # by machine; hosts are numbered through all clusters
    host_memory: Floats  # by host
    host_gpus: Ints  # by host

    @property
    def place_subjob(self) -> Ints:
        """By *place*, which is a subjob at one of its sites: an entry of `site`."""
        return np.arange(len(self.cpus)).repeat(np.diff(self.first_site))

    @property
    def wide(self) -> NDArray[np.bool_]:
        """By subjob."""
        return (self.cpus > 1) | (self.memory > 0) | (self.gpus > 0)


def whole_clusters(instance: Instance) -> Demands:
    """What an instance means alone: pinned, plain tasks, and each cluster as one host."""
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
