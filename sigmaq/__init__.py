"""Order jobs that span several clusters to minimise weighted completion time.

The names listed here are the public interface. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sigmaq.client.client import Client
    from sigmaq.client.futures.task_error import TaskError
    from sigmaq.client.private import local
    from sigmaq.client.records import (
        Attempt,
        Batch,
        ClusterStatus,
        Explanation,
        JobFailedError,
        JobStatus,
        Preview,
        Standing,
        TaskResult,
    )
    from sigmaq.errors import (
        AccessError,
        ConflictError,
        ConversionWarning,
        InputError,
        NotFoundError,
        SigmaqError,
        TooLargeError,
        UnreachableError,
        WaitTimeoutError,
    )
    from sigmaq.formats import load
    from sigmaq.model import Cluster, Host, Job, Subjob, Task, Workload
    from sigmaq.scheduling.api import Bound, bound, plan
    from sigmaq.scheduling.schedule import Placement, Schedule
    from sigmaq.simulation.api import Simulation, simulate

__all__ = [
    "AccessError",
    "Attempt",
    "Batch",
    "Bound",
    "Client",
    "Cluster",
    "ClusterStatus",
    "ConflictError",
    "ConversionWarning",
    "Explanation",
    "Host",
    "InputError",
    "Job",
    "JobFailedError",
    "JobStatus",
    "NotFoundError",
    "Placement",
    "Preview",
    "Schedule",
    "SigmaqError",
    "Simulation",
    "Standing",
    "Subjob",
    "Task",
    "TaskError",
    "TaskResult",
    "TooLargeError",
    "UnreachableError",
    "WaitTimeoutError",
    "Workload",
    "bound",
    "load",
    "local",
    "plan",
    "simulate",
]

# Each name is imported from its module on first use, so that a client never has to load numba.
_HOMES = {
    "errors": "AccessError ConflictError ConversionWarning InputError NotFoundError SigmaqError "
    "TooLargeError UnreachableError WaitTimeoutError",
    "model": "Cluster Host Job Subjob Task Workload",
    "formats": "load",
    "client.client": "Client",
    "client.futures.task_error": "TaskError",
    "client.private": "local",
    "client.records": "Attempt Batch ClusterStatus Explanation JobFailedError JobStatus Preview "
    "Standing TaskResult",
    "scheduling.schedule": "Placement Schedule",
    "scheduling.api": "Bound bound plan",
    "simulation.api": "Simulation simulate",
}

if not TYPE_CHECKING:  # A type checker that saw `__getattr__` would accept any misspelt name.

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"sigmaq.{module}"), name)
        raise AttributeError(f"module 'sigmaq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
