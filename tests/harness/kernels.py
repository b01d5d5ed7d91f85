"""Compiles the kernels once, where each test process would otherwise do so at the same time."""

import fcntl
from contextlib import suppress

from sigmaq.planning.warming import warm_up, warm_up_for_anything, warm_up_for_shapes
from sigmaq.scheduling.api import prepare
from sigmaq.scheduling.policy import Policy


def compile_together(shared_folder):
    """Take each part that no other process has taken, then wait for the others, then finish."""

    def take(name, load, mode=fcntl.LOCK_EX):
        with (shared_folder / f"{name}.lock").open("w") as lock, suppress(BlockingIOError):
            fcntl.flock(lock, mode)
            load()

    for mode in (fcntl.LOCK_EX | fcntl.LOCK_NB, fcntl.LOCK_EX):
        take("shapes", lambda: warm_up_for_shapes(Policy("fifo")), mode)
        take("search", lambda: prepare("auto"), mode)
        take("forecast", lambda: warm_up(Policy("fifo")), mode)
    take("packing", lambda: prepare("auto", demands=True))
    take("rest", lambda: warm_up_for_anything(Policy("auto")))
