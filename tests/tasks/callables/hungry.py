"""Calls that use memory, CPU time and GPUs. As a script, it makes the call that its words name."""

import mmap
import os
import subprocess
import sys
import time
from pathlib import Path

AT_IMPORT = {name: os.environ.get(name) for name in ("CUDA_VISIBLE_DEVICES", "OMP_NUM_THREADS")}
KEPT = []


def started_with():
    return [os.getpid(), *AT_IMPORT.values()]


def filled(mebibytes):
    return b"x" * (int(mebibytes) << 20)


def hold(mebibytes, seconds):
    block = filled(mebibytes)
    time.sleep(float(seconds))
    return len(block) and os.getpid()


def keep(mebibytes):
    KEPT.append(filled(mebibytes))
    return os.getpid()


def spawn(*words):
    subprocess.run([sys.executable, __file__, *map(str, words)], check=True)


def fork(shared, own, seconds):
    """Three forks, each in a session of its own."""
    keep(shared)
    for _ in range(3):
        if not os.fork():
            os.setsid()
            hold(own, seconds)
            os._exit(0)
    for _ in range(3):
        os.wait()


def read_mapped(path):
    with Path(path).open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as view:
        for start in range(0, len(view), 1 << 20):
            sum(view[start : start + (1 << 20) : mmap.PAGESIZE])
            time.sleep(0.003)


def scan_mapped(path):
    with Path(path).open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as view:
        sum(view[:: mmap.PAGESIZE])


def spin(seconds):
    until = time.process_time() + float(seconds)
    while time.process_time() < until:
        pass


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
