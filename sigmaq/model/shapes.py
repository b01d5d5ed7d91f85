"""What a task holds while it runs, and what a host has to give."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from sigmaq.text.memory import spell_memory


class Shape(NamedTuple):
    cpus: int = 1  # machines of one host
    memory: int = 0  # MiB
    gpus: int = 0

    def __str__(self) -> str:
        parts = [f"{self.cpus} {'CPU' if self.cpus == 1 else 'CPUs'}"]
        parts += [f"{spell_memory(self.memory)} of memory"] * bool(self.memory)
        parts += [f"{self.gpus} {'GPU' if self.gpus == 1 else 'GPUs'}"] * bool(self.gpus)
        return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


PLAIN = Shape()  # any machine can run it; a task of another shape is *wide*


class Capacity(NamedTuple):
    """One host, which is one worker in the live service."""

    machines: tuple[int, ...]  # their numbers in the cluster
    memory: float = math.inf
    gpus: int = 0

    def holds(self, shape: Shape) -> bool:
        cpus, memory, gpus = shape
        return cpus <= len(self.machines) and memory <= self.memory and gpus <= self.gpus


def one_of_each_size(hosts: Iterable[Capacity]) -> list[Capacity]:
    """Enough of the hosts to tell what they can hold."""
    return list({(len(host.machines), host.memory, host.gpus): host for host in hosts}.values())
