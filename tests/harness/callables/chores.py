"""Functions for tasks to call."""

import ctypes
import os
import signal
import sys
import time
from os import system  # noqa: F401  what an allow-list must not reach
from pathlib import Path


def nothing():
    pass


def echo(*args, **kwargs):
    return {"args": args, "kwargs": kwargs}


async def later(value):
    return value


def identity():
    return {"pid": os.getpid(), "cwd": str(Path.cwd()), "env": dict(os.environ)}


def chatter():
    print("to stdout")
    print("to stderr", file=sys.stderr)


def fail(message):
    raise ValueError(message)


def unserialisable():
    return {"rows": [object()]}


def odd_text():
    return "\0\udc80"


def crash():
    os.kill(os.getpid(), signal.SIGSEGV)


def hold_the_gil(seconds):
    ctypes.PyDLL(None).sleep(seconds)


def kill_the_worker():
    os.kill(os.getppid(), signal.SIGKILL)
    signal.pause()


def nap(seconds):
    time.sleep(seconds)


def filler(size):
    with Path("runs").open("a") as runs:
        runs.write(f"{os.environ['SIGMAQ_TASK_INDEX']}\n")
    return "x" * size


def total_length(parts):
    return sum(map(len, parts))


def noted(label):
    with Path("runs").open("a") as runs:
        runs.write(f"{os.environ['SIGMAQ_JOB_ID']} {label} {os.environ['SIGMAQ_TASK_INDEX']}\n")
    return "done"
