"""What a task holds while it runs, and what a host has to give."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from sigmaq.text.memory import spell_memory


class Shape(NamedTuple):
    """The resources that one task holds while it runs."""

    cpus: int = 1  # machines of one host
    memory: int = 0  # MiB
    gpus: int = 0

    def __str__(self) -> str:
        parts = [f"{self.cpus} {'CPU' if self.cpus == 1 else 'CPUs'}"]
        parts += [f"{spell_memory(self.memory)} of memory"] * bool(self.memory)
        parts += [f"{self.gpus} {'GPU' if self.gpus == 1 else 'GPUs'}"] * bool(self.gpus)
        return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


# Any one machine can run a task of this shape. A task of any other shape is called *wide*.
PLAIN = Shape()


class Capacity(NamedTuple):
    """The machines, memory and GPUs of one host. In the live service, a host is one worker."""

    machines: tuple[int, ...]  # their numbers in the cluster
    memory: float = math.inf
    gpus: int = 0

    def holds(self, shape: Shape) -> bool:
        """Whether a task of this shape fits when the host is idle."""
        cpus, memory, gpus = shape
        return cpus <= len(self.machines) and memory <= self.memory and gpus <= self.gpus


def one_of_each_size(hosts: Iterable[Capacity]) -> list[Capacity]:
    """One host of each distinct size, which is enough to tell whether a task fits any of them."""
    return list({(len(host.machines), host.memory, host.gpus): host for host in hosts}.values())
