"""Looks for signs that a task ended because of a stop signal.

The kernel tells a parent of a signal only if the child dies of it. A task that handles the signal
can exit with any code, and so can a shell whose program was killed. These are the traces that such
a task leaves. Those about its processes come from /proc, and are missing on other systems.
"""

import fcntl
import math
import os
import re
import select
import signal
import struct
import time
from contextlib import suppress
from enum import IntEnum, auto

from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.guardian import STOP_SIGNALS
from sigmaq_workers.executors.spawning import open_pidfd
from sigmaq_workers.executors.usage.readings import proc_file
from sigmaq_workers.protocol.messages import Ending

_FIRST_LOOK_SECONDS = 0.015
_GAP_PER_AGE = 0.5
_GAP_PER_COST = 200
_USUAL_GAP_SECONDS = 0.1
_MOST_PROCESSES = 16  # to look at
_MOST_PIDFDS = 4  # each is one of the worker's open files
_RECENT_SECONDS = 3.0
_LAST_CHARACTERS = 500
_FATAL_SIGNALS = (*STOP_SIGNALS, signal.SIGKILL)
# A shell exits with 128 plus the number of the signal that killed its program.
_STOPPED_CODES = {code for number in STOP_SIGNALS for code in (-number, 128 + number)}
# How shells, make and Python report that a process was killed.
_MESSAGES = re.compile(r"Terminated|Hangup|Killed|KeyboardInterrupt|died with <|BrokenProcessPool")
_CAUGHT = re.compile(rb"\nSigCgt:\s*([0-9a-f]+)")
# SIGINT is left out, because every shell and every Python catches it.
_HANDLER_BITS = 1 << signal.SIGTERM - 1 | 1 << signal.SIGHUP - 1
# Go, Java, Node, `timeout` and bash with an EXIT trap catch SIGTERM unasked, and one of these too.
_BLANKET_BITS = 1 << signal.SIGSEGV - 1 | 1 << signal.SIGALRM - 1
_NODE = b"Name:\tnode\n"  # Node catches SIGTERM alone for most of its start-up.
# From linux/pidfd.h. Since Linux 6.15 this gives the exit status of another parent's child.
_PIDFD_GET_INFO, _PIDFD_INFO_EXIT = 0xC040FF0B, 1 << 3
_PIDFD_INFO = struct.Struct("Q52xi")  # which fields are wanted or given, and the status


class Sign(IntEnum):
    SIGNALLED = auto()  # its exit code or its warm child says that a stop signal reached it
    KILLED_PROGRAM = auto()  # a program that it ran has just died of a signal
    MESSAGE = auto()  # its last words on standard error report such a death
    HANDLER = auto()  # one of its processes handles SIGTERM or SIGHUP
    TRAP = auto()  # and its author has installed that handler on purpose
    LEFTOVER = auto()  # a command exited while a program that it ran was still at work
    UNOBSERVED = auto()  # it has processes that a signal could reach and leave no other sign


class SignWatcher:
    """Follows one child and its descendants, for whichever attempt the child is serving."""

    def __init__(self, pid: int, is_warm_child: bool) -> None:
        self._pid = pid
        self._is_warm_child = is_warm_child  # which reports its own signals
        self._signs: set[Sign] = set()
        self._pidfds: dict[int, int] = {}  # by process id
        self._killed_at = -math.inf
        self._due = 0.0

    def seconds_to_look(self, attempt: Attempt) -> float:
        return max(self._due, attempt.began + _FIRST_LOOK_SECONDS) - time.monotonic()

    def follow(self, attempt: Attempt) -> None:
        """Look at the processes, if it is time to."""
        if self.seconds_to_look(attempt) > 0:
            return
        began = time.thread_time()
        self._forget_ended()
        self._look()
        rest = _GAP_PER_COST * (time.thread_time() - began)
        now = time.monotonic()
        self._due = now + min(_GAP_PER_AGE * (now - attempt.began), max(rest, _USUAL_GAP_SECONDS))

    def collect(self, attempt: Attempt, ending: Ending) -> set[Sign]:
        """Return the signs of an attempt that has just ended, and be ready for the next."""
        signs, self._signs = self._signs, set()
        if not self._is_warm_child:
            signs.add(Sign.UNOBSERVED)
            if _has_members(self._pid):
                signs.add(Sign.LEFTOVER)
        if ending.exit_code in _STOPPED_CODES:
            signs.add(Sign.SIGNALLED)
        if attempt.stderr.size and _MESSAGES.search(attempt.stderr.text()[-_LAST_CHARACTERS:]):
            signs.add(Sign.MESSAGE)
        if self._due:  # The shortest tasks are never looked at.
            self._forget_ended()
            if self._killed_at > time.monotonic() - _RECENT_SECONDS:
                signs.add(Sign.KILLED_PROGRAM)
            self.close()
            self._due, self._killed_at = 0.0, -math.inf
        return signs

    def close(self) -> None:
        while self._pidfds:
            os.close(self._pidfds.popitem()[1])

    def _look(self) -> None:
        if not self._is_warm_child:
            self._note_handler(self._pid)
        family = [self._pid]
        for parent in family:
            listed = proc_file(f"/proc/{parent}/task/{parent}/children")
            if listed != b"":
                self._signs.add(Sign.UNOBSERVED)
            for child in map(int, (listed or b"").split()[: _MOST_PROCESSES - len(family)]):
                family.append(child)
                if not _may_be_in_a_pool(child, parent):
                    self._note_handler(child)
                    self._hold_pidfd(child)

    def _note_handler(self, pid: int) -> None:
        status = proc_file(f"/proc/{pid}/status") or b""
        caught = int(found[1], 16) if (found := _CAUGHT.search(status)) else 0
        if caught & _HANDLER_BITS:
            self._signs.add(Sign.HANDLER)
            if not (caught & _BLANKET_BITS or status.startswith(_NODE)):
                self._signs.add(Sign.TRAP)

    def _hold_pidfd(self, pid: int) -> None:
        is_wanted = pid not in self._pidfds and len(self._pidfds) < _MOST_PIDFDS
        if is_wanted and (pidfd := open_pidfd(pid)) is not None:
            self._pidfds[pid] = pidfd

    def _forget_ended(self) -> None:
        for pid, pidfd in list(self._pidfds.items()):
            if (status := _exit_status(pidfd)) is not None:
                if os.WIFSIGNALED(status) and os.WTERMSIG(status) in _FATAL_SIGNALS:
                    self._killed_at = time.monotonic()
                os.close(self._pidfds.pop(pid))


def _may_be_in_a_pool(child: int, parent: int) -> bool:
    """A pool stops its processes with SIGTERM as a matter of course, so their ends say nothing."""
    if not (command := proc_file(f"/proc/{child}/cmdline")):
        return True  # A process has no command line while it starts or exits.
    is_fork = command == proc_file(f"/proc/{parent}/cmdline")
    return is_fork or b"--multiprocessing-fork" in command


def _has_members(group: int) -> bool:
    try:
        os.killpg(group, 0)
    except OSError:
        return False
    return True


def _exit_status(pidfd: int) -> int | None:
    """None until the process has ended and been waited for. 0 if the kernel cannot say how."""
    info = bytearray(_PIDFD_INFO.pack(_PIDFD_INFO_EXIT, 0))
    with suppress(OSError):
        fcntl.ioctl(pidfd, _PIDFD_GET_INFO, info)
        given, status = _PIDFD_INFO.unpack(info)
        return status if given & _PIDFD_INFO_EXIT else None
    poller = select.poll()
    poller.register(pidfd, select.POLLIN)
    return 0 if poller.poll(0) else None
