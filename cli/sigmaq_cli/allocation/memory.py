"""How much memory a worker may hand out."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from sigmaq.errors import InputError
from sigmaq.text.memory import read_memory
from sigmaq.text.wording import quote

_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}
# Slurm sets one of these amounts. Beside each is the variable that says how many times it counts.
_SLURM_AMOUNTS = {
    "SLURM_MEM_PER_NODE": None,
    "SLURM_MEM_PER_CPU": "SLURM_CPUS_ON_NODE",
    "SLURM_MEM_PER_GPU": "SLURM_GPUS_ON_NODE",
}


def worker_memory(flag: str | None) -> int | None:
    """In MiB. None is no limit."""
    if flag is None:
        return own_memory()
    try:
        return None if flag.strip().lower() == "none" else read_memory(flag)
    except ValueError as rule:
        raise InputError(f"--memory is {quote(flag)}, but {rule}. `none` sets no limit") from None


def own_memory() -> int:
    """The least of the host's, of every cgroup's above this process, and of Slurm's allocation."""
    in_bytes = min([psutil.virtual_memory().total, *cgroup_limits(Path("/proc/self"))])
    return max(1, min([in_bytes >> 20, *_slurm_amounts()]))


def cgroup_limits(process: Path) -> Iterator[int]:
    """In bytes, for the process that has this folder under /proc."""
    for kind, mount, group in _memory_groups(process):
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # `max`, or a level without the controller
                yield int((mount / level / _LIMIT_FILES[kind]).read_text())


def _memory_groups(process: Path) -> Iterator[tuple[str, Path, PurePosixPath]]:
    """Each hierarchy's kind and mount point, and the process's place below that."""
    try:
        memberships = (process / "cgroup").read_text(errors="replace").splitlines()
        mounts = (process / "mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return
    groups = {}
    for line in memberships:
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in mounts:
        place, _, system = line.partition(" - ")
        _, _, _, root, mount, *_ = place.split()
        if (kind := system.partition(" ")[0]) in groups:
            # In a container, what is mounted may be the group itself.
            inside = groups[kind].is_relative_to(root)
            yield kind, Path(mount), groups[kind].relative_to(root) if inside else PurePosixPath()


def _slurm_amounts() -> Iterator[int]:
    for amount, times in _SLURM_AMOUNTS.items():
        with suppress(KeyError, ValueError):  # 0, which `read_memory` refuses, is the whole node
            yield read_memory(os.environ[amount]) * (int(os.environ[times]) if times else 1)
