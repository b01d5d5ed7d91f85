"""One process's figures from the kernel, in MiB and seconds. One that has gone uses nothing."""

import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

_LINUX = sys.platform == "linux"
_KIB = 2**-10
RUSAGE_UNIT = 2**-20 if sys.platform == "darwin" else _KIB  # of `ru_maxrss`
PAGE = os.sysconf("SC_PAGE_SIZE") / 2**20
_MINOR_FAULT_FIELDS = slice(7, 9)  # of /proc/PID/stat, after the name
_STATUS = re.compile(rb"\n(VmHWM|VmRSS|RssFile):\s*(\d+)")
_ROLLUP = re.compile(rb"\n(Pss|Pss_File):\s*(\d+)")
_RESET_HIGH_WATER = b"5"
_SCHEDULER_CLOCK = 2


class Resident(NamedTuple):
    held: float = 0.0  # all but mapped files, whose pages the kernel can take back
    files: float = 0.0
    high_water: float = 0.0  # of both together


def resident(pid: int) -> Resident:
    if _LINUX:
        sizes = _sizes(f"/proc/{pid}/status", _STATUS)
        files = sizes.get(b"RssFile", 0.0)
        return Resident(sizes.get(b"VmRSS", 0.0) - files, files, sizes.get(b"VmHWM", 0.0))
    try:
        return Resident(psutil.Process(pid).memory_info().rss / 2**20)
    except psutil.Error:
        return Resident()


class Faulted(NamedTuple):
    """The memory that page faults have brought in so far, at one page for each."""

    own: float = 0.0
    reaped: float = 0.0  # by the children that it has waited for


def faulted(pid: int) -> Faulted:
    if not (stat := proc_file(f"/proc/{pid}/stat")):
        return Faulted()
    own, reaped = stat.rpartition(b")")[2].split()[_MINOR_FAULT_FIELDS]
    return Faulted(int(own) * PAGE, int(reaped) * PAGE)


def share(pid: int) -> float:
    """Return the process's memory, with shared pages split among their users. This is slow."""
    sizes = _sizes(f"/proc/{pid}/smaps_rollup", _ROLLUP)
    return sizes[b"Pss"] - sizes.get(b"Pss_File", 0.0) if b"Pss" in sizes else resident(pid).held


def reset_high_water(pid: int) -> None:
    with suppress(OSError):
        Path(f"/proc/{pid}/clear_refs").write_bytes(_RESET_HIGH_WATER)


def own_cpu(pid: int) -> float:
    """Return the CPU seconds of all the process's threads. On Linux this is exact and cheap."""
    try:
        if _LINUX:  # the clock that `clock_getcpuclockid` would name
            return time.clock_gettime(~pid << 3 | _SCHEDULER_CLOCK)
        times = psutil.Process(pid).cpu_times()
    except (OSError, psutil.Error):
        return 0.0
    return times.user + times.system


def reaped_cpu(process: psutil.Process) -> float:
    """Return the CPU seconds of the children that the process has waited for."""
    try:
        times = process.cpu_times()
    except psutil.Error:
        return 0.0
    return times.children_user + times.children_system


def proc_file(path: str) -> bytes | None:
    """The start of a file in /proc, or None if the process or the file does not exist."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            return os.read(descriptor, 1 << 16)
        finally:
            os.close(descriptor)
    except OSError:
        return None


def _sizes(path: str, pattern: re.Pattern[bytes]) -> dict[bytes, float]:
    return {name: int(size) * _KIB for name, size in pattern.findall(proc_file(path) or b"")}
