"""Environment variables: setting a task's own, and seeing which ones an import reads."""

from __future__ import annotations

import os
from collections import Counter

from sigmaq_workers.executors.child import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Any


_PUTENV, _UNSETENV = os.putenv, os.unsetenv
# No module reads this variable by name, so its reads count copies of the whole environment.
_ALWAYS_SET = b"SIGMAQ_OWNER"


class Variables:
    """Python's `os.environ` and the C library's environment, which `os.putenv` alone changes."""

    def __init__(self) -> None:
        self.python: dict[bytes, bytes] = os.environ._data  # type: ignore[attr-defined]
        self.exported = self.python.copy()
        self._reads: Counter[bytes] | None = None

    def install(self) -> None:
        look_up = type(os.environ).__getitem__

        def putenv(name: Any, value: Any, /) -> None:
            _PUTENV(name, value)
            self.exported[os.fsencode(name)] = os.fsencode(value)

        def unsetenv(name: Any, /) -> None:
            _UNSETENV(name)
            self.exported.pop(os.fsencode(name), None)

        def counted_look_up(environ: Any, name: Any) -> Any:
            if (reads := self._reads) is not None:
                reads[environ.encodekey(name)] += 1
            return look_up(environ, name)

        def clearenv() -> None:
            for name in list(self.exported):
                unsetenv(name)

        if hasattr(os, "_clearenv"):  # Since Python 3.15, `os.environ.clear` bypasses `unsetenv`.
            replace(os, "_clearenv", clearenv)
        replace(os, "putenv", putenv)
        replace(os, "unsetenv", unsetenv)
        type(os.environ).__getitem__ = counted_look_up  # type: ignore[method-assign]

    def start_counting(self) -> None:
        self._reads = Counter()

    def stop_counting(self) -> list[bytes]:
        """The variables that were asked for by name, and not merely copied with all the others."""
        reads, self._reads = self._reads or Counter(), None
        return [name for name, count in list(reads.items()) if count > reads[_ALWAYS_SET]]

    def put(self, name: bytes, value: bytes) -> None:
        _PUTENV(name, value)
        self.python[name] = self.exported[name] = value

    def restore(self, python: dict[bytes, bytes]) -> None:
        self.python.clear()
        self.python.update(python)

    def restore_exported(self, exported: dict[bytes, bytes]) -> None:
        for name in self.exported.keys() - exported.keys():
            os.unsetenv(name)
        for name, value in exported.items() - self.exported.items():
            os.putenv(name, value)


def replace(module: Any, name: str, function: Any) -> None:
    """Put a function in another's place, under a name by which pickle and allow-lists know it."""
    function.__module__ = module.__name__
    function.__name__ = function.__qualname__ = name
    function.__doc__ = getattr(module, name).__doc__
    setattr(module, name, function)
