"""The sites and resources that tasks need, for problems with movable or wide tasks.

A *movable* task may run at any of several clusters, which are its *sites*. A *wide* task needs
several machines of one host, or memory or GPUs. Those three amounts are its *shape*.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sigmaq.kernels.arrays import Floats, Ints


class Demands(NamedTuple):
    """The sites and shape of each subjob, and the capacity of each host.

    All tasks of a subjob have one shape, so a job may have several subjobs at one cluster.
    """

    first_site: Ints  # Subjob s has the sites `site[first_site[s]:first_site[s + 1]]`.
    site: Ints  # Each site is a cluster with a host that can hold the subjob's shape.
    cpus: Ints  # This and the next two arrays give each subjob's shape.
    memory: Ints
    gpus: Ints
    host: Ints  # Each machine belongs to a host. Hosts are numbered across all clusters.
    host_memory: Floats
    host_gpus: Ints

    @property
    def place_subjob(self) -> Ints:
        """Return the subjob of each *place*, which is an entry of `site`."""
        return np.arange(len(self.cpus)).repeat(np.diff(self.first_site))

    @property
    def wide(self) -> NDArray[np.bool_]:
        """Return whether each subjob's tasks are wide."""
        return (self.cpus > 1) | (self.memory > 0) | (self.gpus > 0)
