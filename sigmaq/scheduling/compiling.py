"""How hot loops are compiled: once per installation, and free of the interpreter's lock."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function of plain loops over arrays that its caller allocates.

    A kernel calls only kernels of its own file, because the cache watches that file alone.
    Without allocation there is no reference counting, which halves the time to compile and
    makes calls between kernels cheap.
    """
    return _compile(function)


def rough_kernel(function: Function) -> Function:
    """A kernel whose sums may be taken in any order, so that they use vector instructions."""
    return _compile(function, fastmath={"reassoc", "nsz", "contract"})


def _compile(function: Function, **options: object) -> Function:
    compiled = numba.njit(
        nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False, **options
    )(function)
    with suppress(RuntimeError):  # no folder is writable, so each process compiles for itself
        compiled.enable_caching()
    return cast(Function, compiled)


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
    """Call `announce` once if anything inside is compiled, rather than loaded from the cache."""
    with event.install_listener("numba:compile", _FirstCompilation(announce)):
        yield
