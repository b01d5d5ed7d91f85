"""Kills a worker's tasks when the worker is gone, however it went.

It runs as a script beside the worker and reads process groups from a pipe, whose end is the signal.
"""

import os
import signal
import sys
from contextlib import suppress

# In each task's environment. Descendants inherit it, even those that leave the process group.
MARK = "SIGMAQ_OWNER"
_SWEEPS = 10


def signal_group(group: int, number: signal.Signals) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)


def kill_marked(prefix: str) -> None:
    """Kill every process whose mark starts with `prefix`, again while they keep forking."""
    import psutil

    for _ in range(_SWEEPS):
        found = False
        for pid in psutil.pids():
            with suppress(psutil.Error, OSError):
                process = psutil.Process(pid)
                if process.environ().get(MARK, "").startswith(prefix):
                    found = True
                    process.kill()
        if not found:
            return


def main() -> None:
    groups: set[int] = set()
    for line in sys.stdin:
        group = int(line)
        if group > 0:
            groups.add(group)
        else:
            groups.discard(-group)
    for group in groups:
        signal_group(group, signal.SIGKILL)
    kill_marked(f"{sys.argv[1]}/")


if __name__ == "__main__":
    main()
