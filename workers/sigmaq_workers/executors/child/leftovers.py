"""Threads and processes that a call leaves running, and that could disturb the next one.

What an import starts is welcome. So are an idle pool, and a library's own housekeeping thread:
both are often started on first use, by an object that is meant to stay.
"""

from __future__ import annotations

import os
import resource
import sys
import time
from _thread import get_ident
from contextlib import suppress

from sigmaq_workers.executors.child import TYPE_CHECKING
from sigmaq_workers.executors.child.code import is_installed

if TYPE_CHECKING:
    from types import FrameType
    from typing import Any

_SETTLING_SECONDS = 0.02  # a pool's thread is still busy for a moment after it gives its result
_RUNS_OTHERS_CODE = {"Timer.run", "_WorkItem.run", "scheduler.run"}


class Threads:
    """Finds threads that a call left busy. Those in `welcome` were started by imports."""

    def __init__(self) -> None:
        self.welcome: set[int] = set()
        self.any_kept = False

    def running(self) -> set[int]:
        return set(sys._current_frames())

    def any_stray(self) -> bool:
        if not self._any_busy():
            return False
        deadline = time.monotonic() + _SETTLING_SECONDS
        while time.monotonic() < deadline:
            time.sleep(_SETTLING_SECONDS / 100)
            if not self._any_busy():
                return False
        return True

    def _any_busy(self) -> bool:
        if len(sys._current_frames()) == 1 and not self.welcome:
            return False
        frames = sys._current_frames()
        # Keeping this thread's own frame would make a reference cycle.
        del frames[get_ident()]
        self.any_kept = bool(frames)
        self.welcome &= frames.keys()  # a later thread may get an ended one's number
        others = frames.keys() - self.welcome
        if others & _awaited_by_work():
            return True
        return not all(_is_housekeeping(frames[thread]) for thread in others)


def _awaited_by_work() -> set[int]:
    """Pools' threads that look idle, but have yet to pick up what was just submitted."""
    queues = getattr(sys.modules.get("concurrent.futures.thread"), "_threads_queues", {})
    return {
        thread.ident
        for thread, queue in list(queues.items())
        if thread.is_alive() and (not queue.empty() or _has_been_handed_work(thread))
    }


def _has_been_handed_work(thread: Any) -> bool:
    """Since Python 3.13 work goes straight to a waiting thread, and its queue stays empty.

    Only the pool's own count of idle threads shows that one of them is about to wake.
    """
    if sys.version_info >= (3, 13):
        with suppress(AttributeError):  # The thread has just ended, or its pool has been collected.
            pool = thread._args[0]()
            return bool(pool._idle_semaphore._value < len(pool._threads))
    return False


def _is_housekeeping(top: FrameType) -> bool:
    """Whether the thread runs a library's code alone."""
    frame: FrameType | None = top
    in_a_library = False
    while frame:
        code = frame.f_code
        if not is_installed(code.co_filename) or code.co_qualname in _RUNS_OTHERS_CODE:
            return False
        in_a_library |= frame.f_globals.get("__name__") != "threading"
        frame = frame.f_back
    return in_a_library


class Processes:
    """Finds processes that a call left running. Those in `welcome` were started by imports."""

    def __init__(self) -> None:
        self.welcome: set[int] = set()
        self.any_kept = False
        self._pid = os.getpid()
        self._outputs = {_output(self._pid, 1), _output(self._pid, 2)} - {None}
        self._reaped = _reaped()
        self._running: set[int] = set()
        self._strangers = {self._pid}

    def running(self) -> set[int]:
        """The other processes that share this one's session or its output."""
        reaped = _reaped()
        if reaped != self._reaped or self._running or _has_children():
            self._reaped = reaped
            pids = _pids()
            self._strangers &= pids
            self._running = {pid for pid in pids - self._strangers if self._is_attached(pid)}
            self._strangers = pids - self._running
        return self._running

    def any_stray(self) -> bool:
        running = self.running()
        self.any_kept = bool(running)
        return self.any_kept and bool(running - self.welcome - _idle_helpers())

    def _is_attached(self, pid: int) -> bool:
        with suppress(OSError):
            if os.getsid(pid) == self._pid:
                return True
        return _output(pid, 1) in self._outputs or _output(pid, 2) in self._outputs


def _reaped() -> int:
    """Return a number that rises whenever a child, which may leave descendants, is reaped."""
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_minflt


def _has_children() -> bool:
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return False
    # macOS has `os.waitid` only from Python 3.13.
    except AttributeError:
        pass
    return True


def _pids() -> set[int]:
    if sys.platform == "linux":
        return {int(name) for name in os.listdir("/proc") if name.isdigit()}
    import psutil

    return set(psutil.pids())


def _output(pid: int, descriptor: int) -> str | None:
    try:
        return os.readlink(f"/proc/{pid}/fd/{descriptor}")
    except OSError:
        return None


def _idle_helpers() -> set[int]:
    """What `multiprocessing` and `ProcessPoolExecutor` start on first use, and keep."""
    pids = set()
    with suppress(KeyError, AttributeError):
        pids.add(sys.modules["multiprocessing.resource_tracker"]._resource_tracker._pid)
    with suppress(KeyError, AttributeError):
        pids.add(sys.modules["multiprocessing.forkserver"]._forkserver._forkserver_pid)
    with suppress(KeyError, AttributeError):
        for manager in list(sys.modules["concurrent.futures.process"]._threads_wakeups):
            if not manager.pending_work_items:
                pids.update(manager.processes)
    return pids
