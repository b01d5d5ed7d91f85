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
    """In MiB. None is no limit."""
    if flag is None:
        return own_memory()
    try:
        return None if flag.strip().lower() == "none" else read_memory(flag)
    except ValueError as rule:
        raise InputError(f"--memory is {quote(flag)}, but {rule}. `none` sets no limit") from None


def own_memory() -> int:
    """The least of the host's, of every cgroup's above this process, and of Slurm's allocation."""
    return max(1, min([usable_memory() >> 20, *_slurm_amounts()]))


def _slurm_amounts() -> Iterator[int]:
    for amount, times in _SLURM_AMOUNTS.items():
        with suppress(KeyError, ValueError):  # 0, which `read_memory` refuses, is the whole node
            yield read_memory(os.environ[amount]) * (int(os.environ[times]) if times else 1)
