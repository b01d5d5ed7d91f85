"""Whether a call may have changed what the kernel keeps for its process.

Asking the kernel costs as much as the rest of a short call does. So it is asked after a call that
used one of Python's functions for such a change, or ran long enough to have found another way.
"""

from __future__ import annotations

import sys
from time import monotonic

from sigmaq_workers.executors.child import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Any

_SHORT_CALL_SECONDS = 50e-6  # less than it takes to start a process
_LONGEST_GAP_SECONDS = 0.05
_OF_OS = (
    *("chdir", "fchdir", "umask", "nice", "setpriority", "sched_setaffinity"),
    *("close", "closerange", "dup2", "set_blocking"),
    *("setuid", "seteuid", "setgid", "setegid"),
)
_OF_SIGNAL = ("alarm", "setitimer", "signal", "pthread_sigmask")
_FUNCTIONS = {
    "os": _OF_OS,
    "_signal": _OF_SIGNAL,
    "signal": _OF_SIGNAL,
    "resource": ("setrlimit", "prlimit"),
    "_locale": ("setlocale",),
    "time": ("tzset",),
}


class Tripwire:
    def __init__(self) -> None:
        self.tripped = True
        self._due = 0.0

    def install(self) -> None:
        for module_name in _FUNCTIONS.keys() & sys.modules.keys():
            module = sys.modules[module_name]
            for name in _FUNCTIONS[module_name]:
                if function := getattr(module, name, None):
                    setattr(module, name, _Wired(function, module_name, self))

    def calls_for_a_look(self, began: float) -> bool:
        """Whether to check the kernel's state after the call that started at `began`."""
        now = monotonic()
        if self.tripped or now - began > _SHORT_CALL_SECONDS or now > self._due:
            self._due = now + _LONGEST_GAP_SECONDS
            return True
        return False


class _Wired:
    """Wraps a function so that calling it trips the wire.

    The wrapper is an object because a Python function, unlike the built-in that it replaces, would
    become a method when stored on a class.
    """

    def __init__(self, function: Any, module: str, wire: Tripwire) -> None:
        self.__wrapped__ = function
        self.__module__ = module
        self.__name__: str = function.__name__
        self.__qualname__ = self.__name__
        self.__doc__ = function.__doc__
        self._wire = wire

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self._wire.tripped = True
        return self.__wrapped__(*args, **kwargs)

    def __reduce__(self) -> str:
        return self.__name__
