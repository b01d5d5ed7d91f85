"""Starts a program in a session of its own, and waits for it.

`subprocess.Popen` spends as long in Python as the kernel does on the worker's behalf, so a start
goes straight to the function beneath it. That function is private, and so `Popen` remains for
versions of Python that it was not tried on, and to explain any start that fails.
"""

import _posixsubprocess
import os
import select
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from resource import struct_rusage
from typing import NamedTuple

_KNOWS_FORK_EXEC = sys.implementation.name == "cpython" and sys.version_info[:2] <= (3, 13)
_ENCODING = sys.getfilesystemencoding()
_ENCODING_ERRORS = sys.getfilesystemencodeerrors()
_FIRST_PAUSE_SECONDS = 0.001
_NONE = -1  # for a descriptor, a process group or a umask


class Program(NamedTuple):
    argv: Sequence[str]
    env: Mapping[str, str]
    cwd: str | None
    pass_fds: Sequence[int] = ()


class Process:
    """It has nothing on standard input. `stdout` and `stderr` are the pipes that it prints to."""

    def __init__(self, program: Program) -> None:
        self.returncode: int | None = None
        self.usage: struct_rusage | None = None  # the kernel's account of it, once it has exited
        self._pipes: list[int] = []
        theirs: list[int] = []
        try:
            for _ in ("stdout", "stderr"):
                reader, writer = os.pipe()
                self._pipes.append(reader)
                theirs.append(writer)
            pid = _fork_exec(program, *theirs) if _KNOWS_FORK_EXEC else None
            self.pid = pid or _popen(program, *theirs)
        except BaseException:
            self.close_pipes()
            raise
        finally:
            for writer in theirs:
                os.close(writer)
        self.stdout, self.stderr = self._pipes

    def has_exited(self, wait: bool = False) -> bool:
        if self.returncode is None:
            try:
                pid, status, usage = os.wait4(self.pid, 0 if wait else os.WNOHANG)
            except ChildProcessError:  # SIGCHLD is ignored, so nothing was kept of it
                self.returncode = 0
                return True
            if pid:
                self.returncode = os.waitstatus_to_exitcode(status)
                self.usage = usage
        return self.returncode is not None

    def wait(self, seconds: float) -> None:
        """Until it exits, for this long at most."""
        if self.has_exited():
            return
        if (exit_notice := open_pidfd(self.pid)) is None:
            self._poll_for_exit(seconds)
            return
        try:
            poller = select.poll()
            poller.register(exit_notice, select.POLLIN)
            poller.poll(seconds * 1000)
        finally:
            os.close(exit_notice)

    def send_signal(self, number: int) -> None:
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def close_pipes(self) -> None:
        while self._pipes:
            os.close(self._pipes.pop())

    def _poll_for_exit(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        pause = _FIRST_PAUSE_SECONDS
        while not self.has_exited() and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(pause, left))
            pause *= 2


def open_pidfd(pid: int) -> int | None:
    """A descriptor that is ready once it has exited. Only Linux has them, and may forbid them."""
    if hasattr(os, "pidfd_open"):
        with suppress(OSError):
            return os.pidfd_open(pid)
    return None


def _popen(program: Program, stdout: int, stderr: int) -> int:
    started = subprocess.Popen(
        program.argv,
        stdin=subprocess.DEVNULL,
        stdout=stdout,
        stderr=stderr,
        env=program.env,
        cwd=program.cwd,
        pass_fds=program.pass_fds,
        start_new_session=True,
    )
    started.returncode = 0  # or `subprocess` would reap it, and drop the account of its usage
    return started.pid


def _fork_exec(program: Program, stdout: int, stderr: int) -> int | None:
    """As `_popen`, but None if the program did not start."""
    fork_exec: Callable[..., int] = _posixsubprocess.fork_exec  # its stub leaves out the Nones
    entries = map("=".join, program.env.items())
    env = [entry.encode(_ENCODING, _ENCODING_ERRORS) for entry in entries]
    candidates = _candidates(program.argv[0], program.env.get("PATH", os.defpath))
    stdin = _null_device()
    failure, their_failure = os.pipe()
    try:
        try:
            pid = fork_exec(
                program.argv,
                candidates,
                True,  # close all descriptors but these:
                tuple(sorted({*program.pass_fds, their_failure})),
                program.cwd,
                env,
                *(stdin, _NONE),
                *(_NONE, stdout),
                *(_NONE, stderr),
                *(failure, their_failure),
                True,  # restore the signals that Python ignores
                True,  # start a session
                _NONE,  # process group
                None,  # group
                None,  # further groups
                None,  # user
                _NONE,  # umask
                None,  # a function to call first
                True,  # allow vfork
            )
        finally:
            os.close(their_failure)
        if not os.read(failure, 1):
            return pid
        with suppress(ChildProcessError):
            os.waitpid(pid, 0)
        return None
    finally:
        os.close(failure)


@lru_cache(maxsize=256)
def _candidates(name: str, path: str) -> tuple[bytes, ...]:
    """The files to try, in turn. Which of them exist is left for each start to find."""
    folders = [""] if os.sep in name else path.split(os.pathsep)
    return tuple(os.fsencode(f"{folder}{os.sep}{name}" if folder else name) for folder in folders)


@cache
def _null_device() -> int:
    return os.open(os.devnull, os.O_RDWR)
