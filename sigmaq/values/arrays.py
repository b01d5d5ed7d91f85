"""A numpy array as its dtype, its shape and its contents."""

from binascii import a2b_base64, b2a_base64
from typing import Any

import numpy
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from sigmaq.values.problems import CannotTravelError

# A longdouble has one name and size, but different bits, on x86 and on ARM.
_LONGDOUBLE_BITS = int(numpy.finfo(numpy.longdouble).nmant)


def write(value: Any) -> dict[str, object]:
    """Encode a numpy array or scalar as a dict of its dtype, shape and contents."""
    array = numpy.asarray(value)
    if isinstance(value, str | bytes) and len(array[()]) < len(value):
        raise CannotTravelError("ends with a NUL, which numpy drops: use a plain str or bytes")
    dtype, shape = array.dtype, list(array.shape)
    if dtype.kind in "OT":
        parts = {"dtype": dtype.kind, "shape": shape, "items": array.ravel().tolist()}
        return parts | {"missing": dtype.na_object} if hasattr(dtype, "na_object") else parts
    # An `isbuiltin` of 2 marks another library's dtype.
    if dtype.hasobject or dtype.isbuiltin == 2:
        raise CannotTravelError(f"has the dtype {dtype}, which is not plain data: use .tolist()")
    try:
        description: object = dtype_to_descr(dtype)
    except ValueError:  # its fields overlap or are out of order, as after `table[["b", "a"]]`
        array = array.astype(_packed(dtype))
        description = dtype_to_descr(array.dtype)
    if dtype.char in "qQ":  # described by its size alone, a longlong would be read as an int64
        description = dtype.str[0] + dtype.char
    content = b2a_base64(array.tobytes(), newline=False).decode()
    parts = {"dtype": description, "shape": shape, "bytes": content}
    return parts | {"longdouble": _LONGDOUBLE_BITS} if _has_longdouble(dtype) else parts


def read(parts: dict[str, Any]) -> Any:
    if parts.get("longdouble", _LONGDOUBLE_BITS) != _LONGDOUBLE_BITS:
        raise ValueError("a longdouble comes from another kind of processor: send it as float64")
    dtype = descr_to_dtype(parts["dtype"])
    if "missing" in parts:
        dtype = numpy.dtypes.StringDType(na_object=parts["missing"])
    if dtype.kind in "OT":
        array = numpy.empty(len(parts["items"]), dtype)
        for index, item in enumerate(parts["items"]):
            array[index] = item
    elif dtype.itemsize:  # `frombuffer` refuses a dtype that holds pointers
        array = numpy.frombuffer(bytearray(a2b_base64(parts["bytes"])), dtype)
    else:
        array = numpy.ndarray(parts["shape"], dtype)
    return array.reshape(parts["shape"])


def _packed(dtype: Any) -> Any:
    """The same fields, laid out in the order of their names."""
    if dtype.subdtype:
        return numpy.dtype((_packed(dtype.base), dtype.shape))
    if dtype.names is None:
        return dtype
    return numpy.dtype([(name, _packed(dtype[name])) for name in dtype.names])


def _has_longdouble(dtype: Any) -> bool:
    if dtype.base.names is None:
        return dtype.base.type in (numpy.longdouble, numpy.clongdouble)
    return any(_has_longdouble(dtype.base[name]) for name in dtype.base.names)
