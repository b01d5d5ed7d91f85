"""`sigmaq worker`'s flags for its allocation, and what it logs of them."""

import logging
from typing import TYPE_CHECKING, Annotated

from sigmaq_cli.options import seconds, setting

if TYPE_CHECKING:
    from sigmaq_workers.group.worker import WorkerSettings

log = logging.getLogger("sigmaq")

MemoryOption = Annotated[
    str | None,
    setting(
        "--memory",
        "What its tasks may book, or none for no limit. Default: the host's, cgroup's or Slurm's.",
        metavar="SIZE",
    ),
]
GpusOption = Annotated[
    str | None,
    setting(
        "--gpus", "Devices, not a count: 0,1 or UUIDs; all for those it can see.", metavar="NAMES"
    ),
]
LifetimeOption = Annotated[
    str | None,
    setting(
        "--lifetime",
        "Leave after this long, and start only what ends before. Default: from Slurm, or none.",
        metavar="TIME",
    ),
]
IdleOption = Annotated[
    float | None, seconds("--idle-timeout", "Leave after this long without a task.", least=0.001)
]


def log_allocation(settings: "WorkerSettings", gpus_flag: str | None) -> None:
    from sigmaq.text.memory import spell_memory
    from sigmaq.text.seconds import spell_seconds
    from sigmaq.text.wording import counted
    from sigmaq_workers.gpu_variables import VARIABLES

    facts = [f"{spell_memory(settings.memory)} of memory" if settings.memory else "no memory limit"]
    if settings.gpus:
        facts.append(f"{counted(len(settings.gpus), 'GPU')} ({','.join(settings.gpus)})")
    if settings.lifetime:
        facts.append(f"a lifetime of {spell_seconds(settings.lifetime)}")
    log.info("this worker has %s", ", ".join(facts))
    if gpus_flag and gpus_flag.strip().lower() == "all" and not settings.gpus:
        log.warning(
            "--gpus all found no device in %s, so this worker takes no task that needs a GPU",
            ", ".join(VARIABLES),
        )
    if gpus_flag and gpus_flag.isdecimal() and int(gpus_flag) > 0:
        log.warning("--gpus %s is the one device of that number, and not a count", gpus_flag)
