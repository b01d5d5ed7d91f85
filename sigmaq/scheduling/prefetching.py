"""Asking for memory ahead of its use, where a kernel goes through large arrays in a given order."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

_HINTS = (0, 3, 1)  # to LLVM: for reading, into every cache, and data


def prefetch(array: np.ndarray, index: int) -> None:
    """A hint that `array[index]` is wanted soon. It changes no result."""


@overload(prefetch, jit_options={"_nrt": False, "forceinline": True})  # type: ignore[untyped-decorator]
def _compiled(array: Any, index: Any) -> Callable[[Any, Any], None]:
    def compiled(array: Any, index: Any) -> None:
        _instruction(array, index)

    return compiled


@intrinsic  # type: ignore[untyped-decorator]
def _instruction(_: Any, array: Any = None, index: Any = None) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        view = context.make_array(array)(context, builder, values[0])
        indices = [values[1], *[cgutils.intp_t(0)] * (array.ndim - 1)]
        item = cgutils.get_item_pointer(context, builder, array, view, indices)
        address = builder.bitcast(item, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * len(_HINTS)])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [address, *map(cgutils.int32_t, _HINTS)])

    return types.void(array, index), generate
