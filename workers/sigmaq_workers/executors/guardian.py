"""Kills a worker's tasks and deletes its scratch folder when the worker is gone, however it went.

It runs as a script beside the worker and reads process groups and folders from a pipe, whose end is
the signal. It outlasts the stop signals that a supervisor sends to every process of the worker, and
writes a byte to its standard output for each, which tells the worker that its tasks got them too.
"""

import os
import select
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import psutil

# In each task's environment. Descendants inherit it, even those that leave the process group.
MARK = "SIGMAQ_OWNER"
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_SWEEPS = 10
_REST_MILLISECONDS = 20
_PIPE_BYTES = 1 << 16


def signal_group(group: int, number: signal.Signals) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)


def marked(prefix: str) -> "list[psutil.Process]":
    """Every process whose mark starts with `prefix`."""
    import psutil

    found = []
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if process.environ().get(MARK, "").startswith(prefix):
                found.append(process)
    return found


def kill_marked(prefix: str) -> None:
    """Kill every process whose mark starts with `prefix`, repeating in case they fork."""
    import psutil

    for _ in range(_SWEEPS):
        if not (processes := marked(prefix)):
            return
        for process in processes:
            with suppress(psutil.Error, OSError):
                process.kill()


def _lines(pipe: int) -> Iterator[str]:
    """Yield the pipe's lines. Batching keeps each short task from waking this process twice."""
    end = select.poll()
    end.register(pipe, select.POLLHUP)
    rest = ""
    while chunk := os.read(pipe, _PIPE_BYTES):
        *lines, rest = (rest + chunk.decode()).split("\n")
        yield from lines
        end.poll(_REST_MILLISECONDS)


def _report_stop_signals() -> None:
    """Write a byte to standard output for each stop signal.

    The worker starts this process with the signals blocked, so an early one is still pending.
    """

    def report(number: int, frame: object) -> None:
        with suppress(OSError):
            os.write(sys.stdout.fileno(), bytes([number]))

    os.set_blocking(sys.stdout.fileno(), False)
    for number in STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # Under nohup, SIGHUP stops nothing.
            signal.signal(number, report)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


def main() -> None:
    _report_stop_signals()
    groups: set[int] = set()
    folders = []
    for line in _lines(sys.stdin.fileno()):
        if line.startswith("folder "):
            folders.append(bytes.fromhex(line.removeprefix("folder ")))
        elif (group := int(line)) > 0:
            groups.add(group)
        else:
            groups.discard(-group)
    for group in groups:
        signal_group(group, signal.SIGKILL)
    kill_marked(f"{sys.argv[1]}/")
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main()
