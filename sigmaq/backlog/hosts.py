"""Which machines share a host, and where that lets a subjob run."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sigmaq.model.shapes import PLAIN, Capacity, Shape
from sigmaq.model.subjob import Sites

# No cluster has this name. It is always offline, and stands for a site that a subjob lacks.
NOWHERE = ""


class Need(NamedTuple):
    """The sites that a subjob allows, and the shape of its tasks."""

    sites: Sites
    shape: Shape

    @property
    def is_simple(self) -> bool:
        """Whether it is pinned and plain."""
        return self.shape == PLAIN and self.sites is not None and len(self.sites) == 1


class Reach(NamedTuple):
    """A need's clusters, by number."""

    planned: list[int]  # those that can run it now; else one that is offline
    others: list[int]  # the rest of those that it allows
    # Plans use this shape. It is plain if no site can run the need, so that no host is promised.
    shape: Shape


def hosts_of(machines: Collection[int], hosts: Sequence[Capacity]) -> list[Capacity]:
    """Return hosts that hold each machine exactly once, sorted by their lowest machine.

    Machines that are in none of `hosts` share one extra host.
    """
    left, found = set(machines), []
    for host in [*hosts, Capacity(tuple(machines), math.inf, 0)]:
        if own := left.intersection(host.machines):
            found.append(host._replace(machines=tuple(sorted(own))))
            left -= own
    return sorted(found)
