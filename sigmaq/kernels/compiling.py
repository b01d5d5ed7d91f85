"""Decorators that compile hot loops with numba. The compiled functions are called kernels."""

import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from sigmaq.kernels import arrays, numba_internals

Function = TypeVar("Function", bound=Callable[..., Any])

_modules_with_kernels: set[str] = set()


def kernel(function: Function) -> Function:
    """Compile a function of plain loops, which must not allocate arrays: its caller does that.

    A kernel runs without the interpreter's lock. Its code is cached on disk, and is compiled again
    after a change to its own file, to a file that it imports from its folder, or to another
    kernel's file that it imports.
    """
    return _compile(function)


def vectorised_kernel(function: Function) -> Function:
    """Compile a kernel whose sums may be reordered, so that they can use vector instructions."""
    return _compile(function, fastmath={"reassoc", "nsz", "contract"})


def inlined_kernel(function: Function) -> Function:
    """Compile a kernel that is copied into its callers, to save passing its many arrays."""
    return _compile(function, forceinline=True)


def _compile(function: Function, **options: object) -> Function:
    options |= numba_internals.QUICK_OPTIONS
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    _modules_with_kernels.add(function.__module__)
    numba_internals.add_cache(compiled, sorted(_imported_stamps(function.__module__)))
    return cast(Function, compiled)


@cache
def _imported_stamps(name: str) -> frozenset[tuple[str, int]]:
    """Return the name and checksum of each imported module that this one's kernels depend on."""
    # Any kernel may use the constants and intrinsics of these two, which leave no trace in it.
    stamps = {(each.__name__, _checksum(each.__name__)) for each in (arrays, numba_internals)}
    folder = name.rpartition(".")[0]
    for value in list(vars(sys.modules[name]).values()):
        is_module = isinstance(value, ModuleType)
        other = value.__name__ if is_module else getattr(value, "__module__", None) or name
        is_neighbour = folder and other.rpartition(".")[0] == folder
        # Kernels read the fields of sigmaq's named tuples by position.
        is_own_type = isinstance(value, type) and other.startswith("sigmaq.")
        if other != name and (is_neighbour or is_own_type or other in _modules_with_kernels):
            stamps |= {(other, _checksum(other)), *_imported_stamps(other)}
    return frozenset(stamps)


@cache
def _checksum(module: str) -> int:
    try:
        return zlib.crc32(Path(sys.modules[module].__file__ or "").read_bytes())
    except OSError:  # The module is in an archive, which changes only as a whole.
        return 0


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self, announce: Callable[[], object] | None) -> None:
        self._announce = announce

    def on_start(self, _: object) -> None:
        announce, self._announce = self._announce, None
        if announce:
            announce()

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def announcing(announce: Callable[[], object] | None) -> Iterator[None]:
    """Call `announce` once if any kernel has to be compiled inside the `with` block."""
    with event.install_listener("numba:compile", _FirstCompilation(announce)):
        yield
