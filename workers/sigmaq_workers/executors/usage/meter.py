"""Measures one child and its descendants, for whichever attempt it is serving."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from resource import struct_rusage
from typing import NamedTuple

import psutil

from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.usage import readings
from sigmaq_workers.executors.usage.readings import Faulted, Resident

_SHORTEST_GAP = 0.02  # seconds between samples, which grow with the attempt's age
_LONGEST_GAP = 2.0
_LONGEST_GAP_UNDER_LIMIT = 0.1
_GAP_PER_AGE = 0.25
_GAP_PER_COST = 100
_GAP_PER_COST_UNDER_LIMIT = 10
_NOISE = 1.0  # MiB: the kernel's counters are not exact
# An inherited high-water mark is raised by this factor, as the counters are not exact.
_HEADROOM = 1.1
# A high-water mark counts mapped files, so it says little about a task that maps many.
_MOST_FILES_IN_A_MARK = 0.25
_LEAST_FAULTED_OF_A_MARK = 0.75
_CPU_RESOLUTION = 0.002  # seconds


class _Baseline(NamedTuple):
    """One process's figures between two calls."""

    mark: float = 0.0
    held: float = 0.0
    faulted: Faulted = Faulted()


class Meter:
    """Samples a child's CPU time and memory, and leaves out what earlier calls used."""

    def __init__(self, pid: int, descendants: Callable[[], list[int]]) -> None:
        self._pid = pid
        self._descendants = descendants
        self._due = 0.0
        self._files = 0.0  # the most that one process has been seen to map
        # What a warm child had before this call.
        self.leftovers = 0.0
        self._bare: float | None = None
        self._baselines: dict[int, _Baseline] = {}
        self._own_cpu = 0.0
        self._others_cpu = 0.0
        self._begun_at = 0.0

    def begin(self, attempt: Attempt) -> None:
        """Note the CPU time at the start of a call, unless it was read only a moment ago."""
        if attempt.began > self._begun_at + _CPU_RESOLUTION:
            self._own_cpu = readings.own_cpu(self._pid)
            self._begun_at = attempt.began

    def seconds_to_sample(self, attempt: Attempt) -> float:
        return max(self._due, attempt.began + _SHORTEST_GAP) - time.monotonic()

    def follow(self, attempt: Attempt) -> None:
        """Sample, if it is time to."""
        if self.seconds_to_sample(attempt) > 0:
            return
        began = time.thread_time()
        self.sample(attempt)
        cost = time.thread_time() - began
        longest = _LONGEST_GAP_UNDER_LIMIT if attempt.memory else _LONGEST_GAP
        rest = cost * (_GAP_PER_COST_UNDER_LIMIT if attempt.memory else _GAP_PER_COST)
        now = time.monotonic()
        usual = min(_GAP_PER_AGE * (now - attempt.began), longest)
        self._due = now + max(_SHORTEST_GAP, usual, rest)

    def sample(self, attempt: Attempt) -> None:
        descendants = self._descendants()
        self._charge(attempt, self._sizes(descendants), self._cpu_of_others(descendants))

    def settle(self, attempt: Attempt | None, alone: bool) -> None:
        """Charge the attempt, if any, and take the present usage as the next call's baseline.

        With `alone` the child is known to have no descendants, so none are searched for.
        """
        descendants = [] if alone else self._descendants()
        sizes = self._sizes(descendants)
        others_cpu = self._cpu_of_others(descendants)
        if attempt:
            self._charge(attempt, sizes, others_cpu)
        held = sizes[self._pid].held if alone else sum(map(readings.share, sizes))
        self._bare = self._bare or held
        self.leftovers = max(0.0, held - self._bare)
        self._baselines = {
            pid: _Baseline(_lowered_mark(pid, size), size.held, readings.faulted(pid))
            for pid, size in sizes.items()
        }
        self._others_cpu = others_cpu
        self._files = self._due = 0.0

    def note_reaped_mark(self, attempt: Attempt, mark: float) -> None:
        """Charge `mark`, the peak memory of the processes that a warm child has reaped."""
        before = self._baselines.get(self._pid, _Baseline()).faulted.reaped
        self._note_mark(attempt, mark, readings.faulted(self._pid).reaped - before)

    def note_exit(self, attempt: Attempt, usage: struct_rusage) -> None:
        """Charge `usage`, which covers the child's whole life and the descendants it reaped."""
        attempt.note_cpu(usage.ru_utime + usage.ru_stime - self._own_cpu - self._others_cpu)
        mark = usage.ru_maxrss * readings.RUSAGE_UNIT
        if not self._own_cpu and _INHERITANCE.is_below(mark):
            self._note_mark(attempt, mark, usage.ru_minflt * readings.PAGE)

    def _note_mark(self, attempt: Attempt, mark: float, faulted: float, held: float = 0.0) -> None:
        """Charge a high-water mark, unless it may be of files that were mapped between samples.

        Each page that a process allocates costs it a page fault, whereas one fault maps many pages
        of a file. So the mark counts if faults explain its rise above what was `held` before.
        """
        peak = mark - self._files
        is_explained = faulted >= _LEAST_FAULTED_OF_A_MARK * (peak - held)
        if is_explained and self._files < _MOST_FILES_IN_A_MARK * mark:
            attempt.note_memory(min(peak, held + faulted) - self.leftovers)

    def _charge(self, attempt: Attempt, sizes: dict[int, Resident], others_cpu: float) -> None:
        own_cpu = readings.own_cpu(self._pid) - self._own_cpu
        attempt.note_cpu(own_cpu + max(0.0, others_cpu - self._others_cpu))
        self._files = max(self._files, *(size.files for size in sizes.values()))
        for pid, size in sizes.items():
            if size.held > 0:
                attempt.note_memory(size.held - self.leftovers)
            before = self._baselines.get(pid, _Baseline())
            if size.high_water > max(before.mark, size.held + size.files):
                faulted = readings.faulted(pid).own - before.faulted.own
                self._note_mark(attempt, size.high_water, faulted, before.held)
        if len(sizes) > 1:
            self._charge_together(attempt, sizes)

    def _charge_together(self, attempt: Attempt, sizes: dict[int, Resident]) -> None:
        """Charge the memory of several processes, counting each shared page once.

        Proportional shares are slow to read, so they are read only when the plain sum would be a
        new peak. They shift as processes fork and exit, so a new peak is read twice.
        """
        known = (attempt.peak_memory or 0.0) + self.leftovers
        total = sum(size.held for size in sizes.values())
        for _ in range(2):
            if total > known:
                total = min(total, sum(map(readings.share, sizes)))
        if total > known:
            attempt.note_memory(total - self.leftovers)

    def _sizes(self, descendants: list[int]) -> dict[int, Resident]:
        return {pid: readings.resident(pid) for pid in (self._pid, *descendants)}

    def _cpu_of_others(self, descendants: list[int]) -> float:
        """Return the CPU seconds of the child's descendants, both living and reaped.

        Parents are read first, so that a process which ends meanwhile does not count twice.
        """
        seconds = 0.0
        with suppress(psutil.Error):
            seconds += readings.reaped_cpu(self._leader)
        for pid in descendants:
            with suppress(psutil.Error):
                seconds += readings.reaped_cpu(psutil.Process(pid)) + readings.own_cpu(pid)
        return seconds

    @cached_property
    def _leader(self) -> psutil.Process:
        return psutil.Process(self._pid)


def _lowered_mark(pid: int, size: Resident) -> float:
    """Return the process's high-water mark, after a reset if that is needed and allowed."""
    if size.high_water <= size.held + size.files + _NOISE:
        return size.high_water
    readings.reset_high_water(pid)
    return readings.resident(pid).high_water


class _Inheritance:
    """A new process's `ru_maxrss` starts from the high-water mark of the worker that began it."""

    def __init__(self) -> None:
        self._mark = 0.0

    def is_below(self, mark: float) -> bool:
        # The worker's mark only rises, so it is read again only when `mark` exceeds the last
        # reading.
        if mark > self._mark:
            self._mark = _HEADROOM * readings.resident(os.getpid()).high_water
        return mark > self._mark


_INHERITANCE = _Inheritance()
