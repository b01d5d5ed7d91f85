"""Order jobs that span several clusters to minimise weighted completion time.

The names listed here are the public interface. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sigmaq.errors import InputError, SigmaqError
    from sigmaq.model import Cluster, Job, Subjob, Task, Workload

__all__ = [
    "Cluster",
    "InputError",
    "Job",
    "SigmaqError",
    "Subjob",
    "Task",
    "Workload",
]

# Loaded on first use, so that a client never pays for numba.
_HOMES = {
    "errors": ["InputError", "SigmaqError"],
    "model": ["Cluster", "Job", "Subjob", "Task", "Workload"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"sigmaq.{module}"), name)
    raise AttributeError(f"module 'sigmaq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
