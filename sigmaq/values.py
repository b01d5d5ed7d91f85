"""An executor's arguments and results as JSON that keeps their types.

What JSON can say stays as it is. Any other value is an object with one key, such as
`{"sigmaq:tuple": [1, 2]}`. The key picks a reader from a fixed table, so data names no code.

Warm children use this too, so it imports a type's module only on meeting that type.
"""

import json
import math
import sys
from binascii import a2b_base64, b2a_base64
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

PREFIX = "sigmaq:"
MAX_DEPTH = 100
HIDDEN = "_future_"  # starts the names of the inputs that stand for futures, and are no keywords
PYTHON = f"Python {sys.version_info.major}.{sys.version_info.minor} ({sys.implementation.name})"

_SHOWN_STEPS = 8
_LARGEST_PLAIN_INTEGER = 2**63 - 1
_ENCODER = json.JSONEncoder(separators=(",", ":"), check_circular=False)


class CannotTravelError(Exception):
    """A value has no form as data."""

    def __init__(self, problem: str) -> None:
        self.problem = problem
        self.steps: list[object] = []  # the keys that lead to it, innermost first

    def at(self, root: str) -> str:
        steps = "".join(f"[{step!r:.60}]" for step in self.steps[::-1][:_SHOWN_STEPS])
        return f"{root}{steps}{'…' * (len(self.steps) > _SHOWN_STEPS)} {self.problem}"


class Input(NamedTuple):
    """Stands for the results of one of the task's `inputs`, or for the only one of them."""

    name: str
    only: bool


class Writer:
    """`substitute` gives what to send in place of a value of any other type, or raises."""

    def __init__(self, substitute: Callable[[Any], object]) -> None:
        self._substitute = substitute

    def write(self, value: Any, depth: int = 0) -> Any:
        """The value as something that `json` can write."""
        kind = type(value)
        if kind is str:
            return value if value.isascii() else _text(value)
        if kind is int:
            return value if abs(value) <= _LARGEST_PLAIN_INTEGER else _tagged("int", hex(value))
        if kind is float:
            return value if math.isfinite(value) else _tagged("float", repr(value))
        if value is None or kind is bool:
            return value
        if depth > MAX_DEPTH:
            raise CannotTravelError(f"contains itself, or is nested over {MAX_DEPTH} deep")
        if kind is list:
            return self._each(enumerate(value), depth)
        if kind is dict and all(map(_is_plain_key, value)):
            return dict(zip(value, self._each(value.items(), depth), strict=True))
        if kind in _COLLECTIONS:
            return _tagged(kind.__name__, self._each(enumerate(value), depth))
        if kind in _MAPPINGS:
            return _tagged(kind.__name__, self._pairs(value, depth))
        if kind is deque:
            return _tagged("deque", [self._each(enumerate(value), depth), value.maxlen])
        if scalar := _scalar_of(kind):
            return _tagged(scalar.name, self.write(scalar.write(value), depth))
        if kind is Input:
            return _tagged("input", list(value))
        if (numpy := sys.modules.get("numpy")) and (
            kind in (numpy.ndarray, numpy.memmap) or isinstance(value, numpy.generic)
        ):
            name = "array" if isinstance(value, numpy.ndarray) else "numpy"
            return _tagged(name, self.write(_array_parts(numpy.asarray(value)), depth))
        return self.write(self._substitute(value), depth + 1)

    def _each(self, entries: Iterable[tuple[object, object]], depth: int) -> list[Any]:
        written = []
        for step, item in entries:
            try:
                written.append(self.write(item, depth + 1))
            except CannotTravelError as error:
                error.steps.append(step)
                raise
        return written

    def _pairs(self, mapping: Mapping[Any, Any], depth: int) -> list[Any]:
        try:
            keys = [self.write(key, depth + 1) for key in mapping]
        except CannotTravelError as error:
            raise CannotTravelError(f"has a key that {error.problem}") from None
        return list(zip(keys, self._each(mapping.items(), depth), strict=True))


def as_text(written: Any) -> str:
    return _ENCODER.encode(written)


def from_text(text: str, inputs: Mapping[str, list[Any]] | None = None) -> Any:
    """The value that was written. Damaged data may raise any Exception."""
    data = json.loads(text)
    return read(data, inputs) if PREFIX in text else data


def read(data: Any, inputs: Mapping[str, list[Any]] | None = None) -> Any:
    """Like `from_text`, for JSON that has been parsed."""
    if type(data) is list:
        return [read(item, inputs) for item in data]
    if type(data) is not dict:
        return data
    if len(data) == 1:
        ((key, content),) = data.items()
        if reader := _READERS.get(key):
            return reader(read(content, inputs))
        if inputs and key == PREFIX + "input":
            source = Input(*content)
            return read(inputs[source.name][0] if source.only else inputs[source.name])
    return {key: read(item, inputs) for key, item in data.items()}


def read_if_sound(data: Any) -> Any:
    """For a result that may be a plain task's, which may only look as if it had been written."""
    try:
        return read(data)
    except Exception:
        return data


def as_base(value: Any) -> object:
    """An instance of a subclass as the nearest base that keeps its type, or None."""
    for base in type(value).__mro__[1:]:
        if base is str:
            return str.__str__(value)
        if base in (int, float, list, deque, *_COLLECTIONS, *_MAPPINGS):
            return base(value)
        if scalar := _scalar_of(base):
            is_missing = value != value  # pandas' NaT claims to be a datetime
            return None if is_missing else scalar.read(scalar.write(value))
    return None


def _tagged(name: str, content: object) -> dict[str, object]:
    return {PREFIX + name: content}


def _text(value: str) -> object:
    try:
        value.encode()
    except UnicodeEncodeError:  # JSON would join two lone surrogates, and many readers refuse one
        return _tagged("str", _base64(value.encode(errors="surrogatepass")))
    return value


def _is_plain_key(key: object) -> bool:
    return type(key) is str and not key.startswith(PREFIX) and (key.isascii() or _text(key) is key)


def _base64(data: bytes) -> str:
    return b2a_base64(data, newline=False).decode()


def _clock_parts(value: Any) -> object:
    """A time or a datetime: text, and beside it whatever ISO 8601 cannot say."""
    zone = getattr(value.tzinfo, "key", None)
    return [value.isoformat(), zone, value.fold] if zone or value.fold else value.isoformat()


def _clock(kind: Any, parts: Any) -> object:
    if isinstance(parts, str):
        return kind.fromisoformat(parts)
    text, zone, fold = parts
    value = kind.fromisoformat(text).replace(fold=fold)
    known = zone is not None and zone in _zones()  # or else it keeps its offset
    return value.replace(tzinfo=import_module("zoneinfo").ZoneInfo(zone)) if known else value


@cache
def _zones() -> set[str]:
    from zoneinfo import available_timezones

    return available_timezones()


def _array_parts(array: Any) -> dict[str, object]:
    from numpy.lib.format import dtype_to_descr

    dtype, shape = array.dtype, list(array.shape)
    if dtype.kind in "OT":
        return {"dtype": dtype.kind, "shape": shape, "items": array.ravel().tolist()}
    if dtype.hasobject or dtype.isbuiltin == 2:  # another library's
        raise CannotTravelError(f"has the dtype {dtype}, which is not plain data: use .tolist()")
    return {"dtype": dtype_to_descr(dtype), "shape": shape, "bytes": _base64(array.tobytes())}


def _array(parts: dict[str, Any]) -> Any:
    import numpy
    from numpy.lib.format import descr_to_dtype

    dtype = descr_to_dtype(parts["dtype"])
    if dtype.kind in "OT":
        array = numpy.empty(len(parts["items"]), dtype)
        for index, item in enumerate(parts["items"]):
            array[index] = item
    elif dtype.itemsize:  # `frombuffer` refuses a dtype that holds pointers
        array = numpy.frombuffer(bytearray(a2b_base64(parts["bytes"])), dtype)
    else:
        array = numpy.ndarray(parts["shape"], dtype)
    return array.reshape(parts["shape"])


class _Scalar(NamedTuple):
    module: str
    name: str
    write: Callable[[Any], object] = str
    build: Callable[[Any, Any], object] = lambda kind, content: kind(content)

    def read(self, content: object) -> object:
        return self.build(getattr(import_module(self.module), self.name), content)


def _from_parts(kind: Any, parts: list[Any]) -> object:
    return kind(*parts)


def _ratio(kind: Any, parts: list[int]) -> object:
    numerator, denominator = parts  # as text alone, `1e999999999` would take hours
    return kind(numerator, denominator)


def _from_base64(kind: Any, text: str) -> object:
    return kind(a2b_base64(text))


def _scalar_of(kind: type) -> _Scalar | None:
    scalar = _SCALARS.get(kind.__name__)
    # A value cannot be of a type whose module nobody has imported.
    is_it = scalar and getattr(sys.modules.get(scalar.module), scalar.name, None) is kind
    return scalar if is_it else None


_COLLECTIONS = (tuple, set, frozenset)
_MAPPINGS = (dict, Counter, OrderedDict)
_SCALARS = {
    scalar.name: scalar
    for scalar in [
        _Scalar("builtins", "bytes", _base64, _from_base64),
        _Scalar("builtins", "bytearray", _base64, _from_base64),
        _Scalar("builtins", "complex", lambda z: [z.real, z.imag], _from_parts),
        _Scalar("builtins", "range", lambda r: [r.start, r.stop, r.step], _from_parts),
        _Scalar("builtins", "slice", lambda s: [s.start, s.stop, s.step], _from_parts),
        _Scalar("datetime", "date", str, lambda kind, text: kind.fromisoformat(text)),
        _Scalar("datetime", "time", _clock_parts, _clock),
        _Scalar("datetime", "datetime", _clock_parts, _clock),
        _Scalar(
            "datetime", "timedelta", lambda t: [t.days, t.seconds, t.microseconds], _from_parts
        ),
        _Scalar("decimal", "Decimal"),
        _Scalar("fractions", "Fraction", lambda f: [f.numerator, f.denominator], _ratio),
        _Scalar("uuid", "UUID"),
        _Scalar("pathlib", "PosixPath"),
        _Scalar("pathlib", "PurePosixPath"),
        _Scalar("pathlib", "PureWindowsPath"),
    ]
}
_BY_NAME: dict[str, Callable[[Any], object]] = {
    "str": lambda text: a2b_base64(text).decode(errors="surrogatepass"),
    "int": lambda text: int(text, 16),
    "float": float,
    "dict": dict,
    "Counter": lambda pairs: Counter(dict(pairs)),
    "OrderedDict": OrderedDict,
    "deque": lambda parts: deque(*parts),
    "array": _array,
    "numpy": lambda parts: _array(parts)[()],
    **{kind.__name__: kind for kind in _COLLECTIONS},
    **{name: scalar.read for name, scalar in _SCALARS.items()},
}
_READERS = {PREFIX + name: reader for name, reader in _BY_NAME.items()}
