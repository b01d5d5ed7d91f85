"""How much memory a worker may hand out."""

import os
from collections.abc import Iterator
from contextlib import suppress

from sigmaq.errors import InputError
from sigmaq.host_resources import usable_memory
from sigmaq.text.memory import read_memory
from sigmaq.text.wording import quote

# Slurm sets one of these amounts. Beside each is the variable that says how many times it counts.
_SLURM_AMOUNTS = {
    "SLURM_MEM_PER_NODE": None,
    "SLURM_MEM_PER_CPU": "SLURM_CPUS_ON_NODE",
    "SLURM_MEM_PER_GPU": "SLURM_GPUS_ON_NODE",
}


def worker_memory(flag: str | None) -> int | None:
    """Return the memory that the worker's tasks may book, in MiB, or None for no limit."""
    if flag is None:
        return own_memory()
    try:
        return None if flag.strip().lower() == "none" else read_memory(flag)
    except ValueError as rule:
        raise InputError(f"--memory is {quote(flag)}, but {rule}. `none` sets no limit") from None


def own_memory() -> int:
    """Return the least, in MiB, of the host's memory, its cgroup limits and Slurm's allocation."""
    return max(1, min([usable_memory() >> 20, *_slurm_amounts()]))


def _slurm_amounts() -> Iterator[int]:
    for amount, times in _SLURM_AMOUNTS.items():
        # Slurm writes 0 for the whole node. `read_memory` refuses 0, so it sets no limit here.
        with suppress(KeyError, ValueError):
            yield read_memory(os.environ[amount]) * (int(os.environ[times]) if times else 1)
