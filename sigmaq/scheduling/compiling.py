"""How hot loops are compiled: once per installation, and free of the interpreter's lock."""

import pickle
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event, serialize

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function of plain loops over arrays that its caller allocates.

    It may call the kernels of its own folder: the cache watches what its file imports from there.
    Without allocation there is no reference counting, which halves the time to compile and
    makes calls between kernels cheap.
    """
    return _compile(function)


def rough_kernel(function: Function) -> Function:
    """A kernel whose sums may be taken in any order, so that they use vector instructions."""
    return _compile(function, fastmath={"reassoc", "nsz", "contract"})


def inlined_kernel(function: Function) -> Function:
    """A kernel that is copied into its callers, as passing its many arrays would cost too much."""
    return _compile(function, forceinline=True)


def direct(compiled: Function, *arguments: object) -> Function:
    """The kernel for arguments of just these types, which spares each call looking them up."""
    if numba.config.DISABLE_JIT:
        return compiled
    return cast(Function, cast(Any, compiled).compile(tuple(map(numba.typeof, arguments))))


def _compile(function: Function, **options: object) -> Function:
    compiled = numba.njit(
        nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False, **options
    )(function)
    with suppress(RuntimeError):  # no folder is writable, so each process compiles for itself
        compiled._cache = _MendingCache(function)
    return cast(Function, compiled)


class _CheckedCode(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Damaged machine code would crash the process, or compute nonsense, so it has a checksum."""

    def reduce(self, compiled: object) -> tuple[int, bytes]:
        code = serialize.dumps(super().reduce(compiled))
        return zlib.crc32(code), code

    def rebuild(self, context: object, stored: tuple[int, bytes]) -> object:
        checksum, code = stored
        if zlib.crc32(code) != checksum:
            raise ValueError("the cached code is damaged")
        return super().rebuild(context, pickle.loads(code))


class _MendingCache(caching.FunctionCache):  # type: ignore[misc]
    """What cannot be loaded is compiled again, and what cannot be saved is used all the same."""

    _impl_class = _CheckedCode

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        index = self._cache_file  # numba's own stamp covers one file, and not the kernels it calls
        index._source_stamp = index._source_stamp, sorted(_imported_stamps(function.__module__))

    def load_overload(self, signature: object, context: object) -> object:
        try:
            found = super().load_overload(signature, context)
            # Two processes that save different signatures at once can pick one file for both.
            return found if found and found.signature.args == signature else None
        except Exception:  # damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


@cache
def _imported_stamps(name: str) -> frozenset[tuple[str, int]]:
    """A checksum of each module of its own folder that a module imports, directly or not."""
    stamps: set[tuple[str, int]] = set()
    folder = name.rpartition(".")[0]
    for value in list(vars(sys.modules[name]).values()):
        is_module = isinstance(value, ModuleType)
        other = value.__name__ if is_module else getattr(value, "__module__", None) or name
        if folder and other != name and other.rpartition(".")[0] == folder:
            stamps |= {(other, _checksum(other)), *_imported_stamps(other)}
    return frozenset(stamps)


@cache
def _checksum(module: str) -> int:
    try:
        return zlib.crc32(Path(sys.modules[module].__file__ or "").read_bytes())
    except OSError:  # in an archive, which changes only as a whole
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
    """Call `announce` once if anything inside is compiled, rather than loaded from the cache."""
    with event.install_listener("numba:compile", _FirstCompilation(announce)):
        yield
