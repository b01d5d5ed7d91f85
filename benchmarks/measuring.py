"""Time and memory, and processes that keep a measurement apart."""

import json
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parent.parent


class Timed(NamedTuple):
    result: Any
    seconds: float


def timed(action: Callable, *arguments, clock=time.perf_counter, **options) -> Timed:
    began = clock()
    result = action(*arguments, **options)
    return Timed(result, clock() - began)


def peak_megabytes(pid: int | None = None) -> float:
    """Of this process, or on Linux of any."""
    if pid is None and sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux `getrusage` starts from the parent's figure.
    status = Path(f"/proc/{pid or 'self'}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 / 1e6


def apart(module: str, *arguments: object, given: str | None = None) -> Any:
    """Run a module in a process of its own, and read the JSON that it prints."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, input=given, text=True, cwd=ROOT))
