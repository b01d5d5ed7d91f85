"""The CPUs and memory that this process may use, which in a container are not the whole host's."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_OWN_PROCESS = Path("/proc/self")


class _MemoryFiles(NamedTuple):
    limit: str
    usage: str
    cache_keys: tuple[str, ...]  # the lines of memory.stat that count cached files


_MEMORY_FILES = {
    1: _MemoryFiles(
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
    2: _MemoryFiles("memory.max", "memory.current", ("active_file", "inactive_file")),
}


class _Cgroup(NamedTuple):
    version: int
    folder: Path

    def read(self, name: str) -> str:
        return (self.folder / name).read_text()


def usable_cpus(process: Path = _OWN_PROCESS) -> int:
    """The least of this process's affinity, its cgroups' quotas and its Slurm allocation.

    A quota of part of a CPU is rounded up. The cgroups are those that `process` lists.
    """
    has_affinity = hasattr(os, "sched_getaffinity")
    counts = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for group in _cgroups(process, "cpu"):
        with suppress(OSError, ValueError):  # The quota is `max`, or this level has no controller.
            if group.version == 2:
                quota, period = group.read("cpu.max").split()
            else:
                quota, period = group.read("cpu.cfs_quota_us"), group.read("cpu.cfs_period_us")
            counts.append(math.ceil(int(quota) / int(period)))
    with suppress(KeyError, ValueError):
        counts.append(int(os.environ["SLURM_CPUS_ON_NODE"]))
    return min(count for count in counts if count > 0)  # Version 1 writes no quota as -1.


def usable_memory(process: Path = _OWN_PROCESS) -> int:
    """The least of the host's memory and the limits of this process's cgroups, in bytes."""
    import psutil  # Clients import this module only to count CPUs.

    return min([psutil.virtual_memory().total, *(limit for _, limit in _memory_limits(process))])


def memory_used_fraction(process: Path = _OWN_PROCESS) -> float:
    """How full the fullest of the host and this process's cgroups is, from 0 to 1.

    Cached files do not count as used, because the kernel drops them before it kills a process.
    """
    import psutil

    fractions = [psutil.virtual_memory().percent / 100]
    for group, limit in _memory_limits(process):
        files = _MEMORY_FILES[group.version]
        with suppress(OSError, ValueError):
            stat = dict(line.split() for line in group.read("memory.stat").splitlines())
            cached = sum(int(stat.get(key, 0)) for key in files.cache_keys)
            fractions.append((int(group.read(files.usage)) - cached) / max(limit, 1))
    return max(fractions)


def _memory_limits(process: Path) -> Iterator[tuple[_Cgroup, int]]:
    for group in _cgroups(process, "memory"):
        with suppress(OSError, ValueError):  # The limit is `max`, or this level has no controller.
            yield group, int(group.read(_MEMORY_FILES[group.version].limit))


@cache
def _cgroups(process: Path, controller: str) -> list[_Cgroup]:
    """The process's cgroups that may hold this controller, and all their visible ancestors."""
    try:
        memberships = (process / "cgroup").read_text(errors="replace").splitlines()
        mounts = (process / "mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return []
    paths = {}
    for line in memberships:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths[1 if controllers else 2] = PurePosixPath(path)
    found = []
    for line in mounts:
        place, _, system = line.partition(" - ")
        version = {"cgroup": 1, "cgroup2": 2}.get(system.partition(" ")[0])
        if version is None or version not in paths:
            continue
        if version == 1 and controller not in system.split()[-1].split(","):
            continue
        root, mount_point = place.split()[3:5]
        # In a container, what is mounted may be the process's own cgroup and not the root.
        is_below = paths[version].is_relative_to(root)
        own = paths[version].relative_to(root) if is_below else PurePosixPath()
        found += [_Cgroup(version, Path(mount_point, level)) for level in (own, *own.parents)]
    return found
