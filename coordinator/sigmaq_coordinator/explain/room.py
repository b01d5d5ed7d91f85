"""Which of CPUs, memory and GPUs a wide task waits for, with figures."""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from sigmaq.model.shapes import Shape
from sigmaq.text.memory import spell_beside, spell_memory
from sigmaq.text.wording import counted
from sigmaq_coordinator.explain.wait_reasons import WaitReason
from sigmaq_db.reading import Row

_NOUNS = {"cpus": "machines", "memory": "memory", "gpus": "GPUs"}
_SPELT_GPUS = 8


class WorkerResources(NamedTuple):
    """All that a worker has, or what is free of it. The amounts are named as in a `Shape`."""

    worker: str
    cpus: int
    memory: float
    gpus: int

    def lacks(self, shape: Shape) -> list[str]:
        return [name for name in Shape._fields if getattr(self, name) < getattr(shape, name)]

    def shortfall(self, shape: Shape) -> float:
        """Return the sum, over the resources, of the fraction of the shape that is missing."""
        return sum(1 - getattr(self, name) / getattr(shape, name) for name in self.lacks(shape))


def whole(worker: Row) -> WorkerResources:
    memory = worker["memory"] or math.inf
    return WorkerResources(worker["name"], len(worker["machines"]), memory, worker["gpus"])


def free(worker: Row) -> WorkerResources:
    room = whole(worker)
    return room._replace(
        cpus=room.cpus - worker["machines_busy"],
        memory=room.memory - worker["memory_busy"],
        gpus=room.gpus - worker["gpus_busy"],
    )


def too_large(shape: Shape, workers: Collection[WorkerResources]) -> WaitReason | None:
    """Return a reason if there are workers and none could hold the shape even when idle."""
    nearest = min(workers, key=lambda room: room.shortfall(shape), default=None)
    if nearest is None or not (lacking := nearest.lacks(shape)):
        return None
    which = f"the nearest, {nearest.worker}," if len(workers) > 1 else nearest.worker
    has = _and(_amount(name, getattr(nearest, name), shape) for name in lacking)
    return WaitReason(
        "too_large",
        f"a task needs {shape}, and no worker that is up could ever hold it: {which} has {has}; "
        f"start one with `{worker_flags(shape)}`, or submit it again asking for less",
    )


def no_room(shape: Shape, workers: Collection[Row]) -> WaitReason | None:
    """Return a reason if no worker has room for the shape now. Each must be large enough."""
    nearest = min(workers, key=lambda worker: free(worker).shortfall(shape))
    room, size = free(nearest), whole(nearest)
    if not (lacking := room.lacks(shape)):
        return None
    which = f"the nearest, {room.worker}," if len(workers) > 1 else room.worker
    has = _and(_share(name, getattr(room, name), getattr(size, name), shape) for name in lacking)
    wanted = _and(_NOUNS[name] for name in lacking)
    why = f"a task needs {shape} on one worker, and waits for {wanted}: {which} has {has} free"
    return WaitReason("no_room", why)


def worker_flags(shape: Shape) -> str:
    """Return the flags that start the smallest worker that can hold the shape."""
    flags = [f"--machines {shape.cpus}"]
    if shape.memory:
        is_round = shape.memory % 1024 == 0  # a rounded figure could fall short
        flags.append(
            f"--memory {shape.memory // 1024}G" if is_round else f"--memory {shape.memory}M"
        )
    if shape.gpus:
        names = ",".join(map(str, range(shape.gpus))) if shape.gpus <= _SPELT_GPUS else "all"
        flags.append(f"--gpus {names}")
    return " ".join(flags)


def _amount(name: str, amount: int, wanted: Shape) -> str:
    if name == "memory":
        return f"{spell_beside(amount, wanted.memory)} of memory"
    return counted(amount, _NOUNS[name].removesuffix("s")) if amount else f"no {_NOUNS[name]}"


def _share(name: str, part: int, size: int, wanted: Shape) -> str:
    some = (
        spell_beside(part, wanted.memory) if name == "memory" and part > 0 else f"{max(part, 0):,}"
    )
    return f"{some} of {spell_memory(size) if name == 'memory' else _amount(name, size, wanted)}"


def _and(parts: Iterable[str]) -> str:
    *first, last = parts
    return f"{', '.join(first)} and {last}" if first else last
