"""Signals every process of a service, as systemd and some Slurm set-ups do."""

import time
from contextlib import suppress

import psutil


def family(process):
    """The process and its descendants, parents first."""
    return [psutil.Process(process.pid), *process.descendants()]


def sweep(processes, number, gap=0.0):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)
        time.sleep(gap)
