"""Every use of numba's and llvmlite's undocumented interfaces.

Each only saves time. If a release of numba changes one of them, sigmaq does without it, and gives
the same results more slowly.
"""

import logging
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic, overload

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)


def _quick_options() -> dict[str, bool]:
    """Turn off reference counting and a wrapper for C callers, if numba has those options.

    Kernels need neither. Without them, compiling takes half as long and calls are cheaper.
    """
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    wanted = {"_nrt": False, "no_cfunc_wrapper": True}
    return {name: value for name, value in wanted.items() if hasattr(CPUTargetOptions, name)}


QUICK_OPTIONS = _quick_options()


def specialised(kernel: Function, *arguments: object) -> Function:
    """Return the kernel's code for these arguments' types, which saves a lookup at each call."""
    try:
        return cast(Function, cast(Any, kernel).compile(tuple(map(numba.typeof, arguments))))
    except (AttributeError, TypeError):  # The kernel also lacks `compile` under NUMBA_DISABLE_JIT.
        return kernel


def add_cache(kernel: Any, dependencies: object) -> None:
    """Keep the kernel's code on disk, until its source file or `dependencies` change.

    numba's own `cache=True` is no safe fallback: it would run stale code after a change to a
    kernel in another file. So the fallback is no cache, and each process compiles for itself.
    """
    try:
        kernel._cache = _cache_class()(kernel.py_func, dependencies)
    except (ImportError, AttributeError, TypeError, RuntimeError) as error:
        # numba raises RuntimeError when no cache folder is writable.
        log.debug("%s is not cached: %s", kernel.__name__, error)


@cache
def _cache_class() -> Any:
    from numba.core import caching, serialize

    class CheckedCode(caching.CompileResultCacheImpl):  # type: ignore[misc]
        """Stores a checksum with the code, as damaged machine code could crash the process."""

        def reduce(self, compiled: object) -> tuple[int, bytes]:
            code = serialize.dumps(super().reduce(compiled))
            return zlib.crc32(code), code

        def rebuild(self, context: object, stored: tuple[int, bytes]) -> object:
            checksum, code = stored
            if zlib.crc32(code) != checksum:
                raise ValueError("the cached code is damaged")
            return super().rebuild(context, pickle.loads(code))

    class TolerantCache(caching.FunctionCache):  # type: ignore[misc]
        """Treats a failure to load as a miss, and ignores a failure to save."""

        _impl_class = CheckedCode

        def __init__(self, function: Callable[..., Any], dependencies: object) -> None:
            super().__init__(function)
            self._cache_file._source_stamp = self._cache_file._source_stamp, dependencies

        def load_overload(self, signature: object, context: object) -> object:
            try:
                found = super().load_overload(signature, context)
                # Two processes that save different signatures at once can pick one file for both.
                return found if found and found.signature.args == signature else None
            except Exception:  # Unpickling damaged bytes can raise anything.
                with suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, signature: object, compiled: object) -> None:
            with suppress(Exception):
                super().save_overload(signature, compiled)

    return TolerantCache


def prefetch(array: np.ndarray, index: int) -> None:
    """Tell the processor that a kernel will soon read `array[index]`. No result changes."""


@overload(prefetch, jit_options={"forceinline": True, **QUICK_OPTIONS})  # type: ignore[untyped-decorator]
def _compiled_prefetch(array: Any, index: Any) -> Callable[[Any, Any], None]:
    def compiled(array: Any, index: Any) -> None:
        _prefetch_instruction(array, index)

    return compiled


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch_instruction(_: Any, array: Any = None, index: Any = None) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        # Only the last line has an effect at run time, so a failure leaves a kernel with no hint.
        with suppress(ImportError, AttributeError, TypeError):
            from llvmlite import ir
            from numba.core import cgutils

            view = context.make_array(array)(context, builder, values[0])
            indices = [values[1], *[cgutils.intp_t(0)] * (array.ndim - 1)]
            item = cgutils.get_item_pointer(context, builder, array, view, indices)
            address = builder.bitcast(item, cgutils.voidptr_t)
            hints = (0, 3, 1)  # To LLVM these mean: for reading, into every cache, and as data.
            kind = ir.FunctionType(
                ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * len(hints)]
            )
            function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
            builder.call(function, [address, *map(cgutils.int32_t, hints)])

    return numba.types.void(array, index), generate
