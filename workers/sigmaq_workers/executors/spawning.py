"""Starts a program in a session of its own, and waits for it with an account of what it used."""

import os
import select
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from resource import struct_rusage
from typing import NamedTuple

_FIRST_PAUSE_SECONDS = 0.001


class Program(NamedTuple):
    argv: Sequence[str]
    env: Mapping[str, str]
    cwd: str | None
    pass_fds: Sequence[int] = ()


class Process:
    """A child with empty standard input. `stdout` and `stderr` are the pipes that it prints to."""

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
            self.pid = _popen(program, *theirs)
        except BaseException:
            self.close_pipes()
            raise
        finally:
            for writer in theirs:
                os.close(writer)
        self.stdout, self.stderr = self._pipes

    def has_exited(self, wait: bool = False) -> bool:
        if self.returncode is None:
            pid, status, usage = os.wait4(self.pid, 0 if wait else os.WNOHANG)
            if pid:
                self.returncode = os.waitstatus_to_exitcode(status)
                self.usage = usage
        return self.returncode is not None

    def wait(self, seconds: float) -> None:
        """Wait for the process to exit, for `seconds` at most."""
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
    """Return a descriptor that is ready once the process exits, or None if there are none.

    Only Linux has such descriptors, and a sandbox may forbid them.
    """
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
    # Without a return code `subprocess` would reap the child, and its resource usage would be lost.
    started.returncode = 0
    return started.pid
