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
from importlib import import_module
from typing import Any, NamedTuple

from sigmaq.values import times
from sigmaq.values.problems import CannotTravelError as CannotTravelError
from sigmaq.values.problems import Conversion
from sigmaq.values.problems import UnknownZoneError as UnknownZoneError

PREFIX = "sigmaq:"
MAX_DEPTH = 100
# Inputs whose names start with this stand for futures, and are not passed as keyword arguments.
HIDDEN = "_future_"
PYTHON = f"Python {sys.version_info.major}.{sys.version_info.minor} ({sys.implementation.name})"

_NAMED_CONVERSIONS = 5
_LARGEST_PLAIN_INTEGER = 2**63 - 1
_ENCODER = json.JSONEncoder(separators=(",", ":"), check_circular=False)

_Inputs = Mapping[str, list[Any]]


class Input(NamedTuple):
    """A placeholder for the results of one of the task's `inputs`, or the first if `only`."""

    name: str
    only: bool


class Converted(NamedTuple):
    """A substitute that arrives as another type than the value had, which the user must be told."""

    value: object


class Writer:
    """Encodes values as JSON data, and records which of their parts changed type.

    `substitute` is called for a value of an unsupported type. It returns what to send in its place,
    or raises CannotTravelError.
    """

    def __init__(self, substitute: Callable[[Any], object]) -> None:
        self._substitute = substitute
        self._conversions: list[Conversion] = []  # the first of each type, for the first few types
        self._converted = 0  # This counts every converted value, including those not listed above.

    def conversions(self, root: str) -> str | None:
        """Which parts of what has been written changed their type. `root` names the whole."""
        return ", and ".join(each.at(root) for each in self._conversions) or None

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
        if kind is tuple:
            return _tagged("tuple", self._each(enumerate(value), depth))
        if kind in _SETS:
            return _tagged(kind.__name__, self._keys(value, "member", depth))
        if kind in _MAPPINGS:
            keys, items = self._keys(value, "key", depth), self._each(value.items(), depth)
            return _tagged(kind.__name__, [list(pair) for pair in zip(keys, items, strict=True)])
        if kind is deque:
            return _tagged("deque", [self._each(enumerate(value), depth), value.maxlen])
        if scalar := _scalar_of(kind):
            return _tagged(scalar.name, self.write(scalar.write(value), depth))
        if kind is Input:
            return _tagged("input", list(value))
        if name := _numpy_tag(value):
            return _tagged(name, self.write(_arrays().write(value), depth))
        substitute = self._substitute(value)
        if type(substitute) is Converted:
            substitute = substitute.value
            self._note(kind, type(substitute))
        return self.write(substitute, depth + 1)

    def _note(self, old: type, new: type) -> None:
        self._converted += 1
        noted = self._conversions
        if len(noted) < _NAMED_CONVERSIONS and all(each.old is not old for each in noted):
            noted.append(Conversion(old, new))

    def _each(self, entries: Iterable[tuple[object, object]], depth: int) -> list[Any]:
        """Encode a container's items, adding each key to the path of errors and conversions."""
        written = []
        conversions = self._conversions
        placed = len(conversions)
        for step, item in entries:
            try:
                written.append(self.write(item, depth + 1))
            except CannotTravelError as error:
                error.steps.append(step)
                raise
            while placed < len(conversions):
                conversions[placed].steps.append(step)
                placed += 1
        return written

    def _keys(self, keys: Iterable[object], noun: str, depth: int) -> list[Any]:
        """Encode a mapping's keys or a set's members, which must stay distinct when read."""
        converted, noted = self._converted, len(self._conversions)
        try:
            written = [self.write(key, depth + 1) for key in keys]
        except CannotTravelError as error:
            raise CannotTravelError(f"has a {noun} that {error.problem}") from None
        for conversion in self._conversions[noted:]:
            conversion.steps.clear()
            conversion.is_key = noun == "key"
        if self._converted > converted:
            _require_distinct(map(read, written), noun)
        return written


def _require_distinct(keys: Iterable[object], noun: str) -> None:
    seen = set()
    for key in keys:
        try:
            hash(key)
        except TypeError:
            kind = type(key).__name__
            raise CannotTravelError(f"has a {noun} that would become a {kind}: use text") from None
        if key in seen:
            shown = repr(key) if isinstance(key, str) else str(key)
            raise CannotTravelError(
                f"has two {noun}s that would both become {shown:.60}: make them text, or put times "
                "in UTC"
            )
        seen.add(key)


def as_text(written: Any) -> str:
    return _ENCODER.encode(written)


def from_text(text: str, inputs: _Inputs | None = None, *, exact: bool = False) -> Any:
    """The value that was written. Damaged data may raise any Exception.

    A time in a zone that this machine lacks keeps its offset or, with `exact`, raises
    UnknownZoneError.
    """
    data = json.loads(text)
    return read(data, inputs, exact) if PREFIX in text else data


def read(data: Any, inputs: _Inputs | None = None, exact: bool = False) -> Any:
    """Like `from_text`, for JSON that has been parsed."""
    if type(data) is list:
        return [read(item, inputs, exact) for item in data]
    if type(data) is not dict:
        return data
    if len(data) == 1:
        ((key, content),) = data.items()
        if reader := _READERS.get(key):
            try:
                return reader(read(content, inputs, exact))
            except UnknownZoneError as error:
                if exact:
                    raise
                return error.nearest
        if inputs and key == PREFIX + "input":
            source = Input(*content)
            return read(inputs[source.name][0] if source.only else inputs[source.name], None, exact)
    return {key: read(item, inputs, exact) for key, item in data.items()}


def read_if_sound(data: Any) -> Any:
    """Decode a result, or return it unchanged if it cannot be decoded.

    A plain task's result may look like encoded data by chance. UnknownZoneError is still raised.
    """
    try:
        return read(data, exact=True)
    except UnknownZoneError:
        raise
    except Exception:
        return data


def as_base(value: Any) -> object:
    """Convert an instance of a subclass to its nearest supported base type, or return None."""
    if numpy := sys.modules.get("numpy"):
        if type(value) is numpy.memmap:
            return numpy.asarray(value)
        if isinstance(value, numpy.generic):
            return _arrays().read(_arrays().write(value))[()]
    for base in type(value).__mro__[1:]:
        if base is str:
            return str.__str__(value)
        if base is deque:
            return deque(value, value.maxlen)
        if base in (int, float, list, tuple, *_SETS, *_MAPPINGS):
            return base(value)
        if scalar := _scalar_of(base):
            if base.__module__ == "datetime" and value != value:
                return None  # pandas' NaT claims to be a datetime
            if getattr(value, "nanosecond", 0) or getattr(value, "nanoseconds", 0):
                raise CannotTravelError(
                    f"has nanoseconds, which a {base.__name__} cannot hold: use .round('us'), or "
                    "send it with .to_numpy()"
                )
            return scalar.read(scalar.write(value))
    return None


def _numpy_tag(value: object) -> str | None:
    """The tag for a numpy array or scalar. A subclass has none, as it would be read as its base."""
    if numpy := sys.modules.get("numpy"):
        if type(value) is numpy.ndarray:
            return "array"
        if isinstance(value, numpy.generic) and type(value) in numpy.sctypeDict.values():
            return "numpy"
    return None


def _arrays() -> Any:
    return import_module("sigmaq.values.arrays")  # it imports numpy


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


class _Scalar(NamedTuple):
    """How to encode and rebuild one standard type, whose module is imported only when needed."""

    module: str
    name: str
    write: Callable[[Any], object] = str
    build: Callable[[Any, Any], object] = lambda kind, content: kind(content)

    def read(self, content: object) -> object:
        return self.build(getattr(import_module(self.module), self.name), content)


def _from_parts(kind: Any, parts: list[Any]) -> object:
    return kind(*parts)


def _ratio(kind: Any, parts: list[int]) -> object:
    # Unpacking refuses a lone string such as `1e999999999`, which Fraction would take hours to
    # parse.
    numerator, denominator = parts
    return kind(numerator, denominator)


def _from_base64(kind: Any, text: str) -> object:
    return kind(a2b_base64(text))


def _scalar_of(kind: type) -> _Scalar | None:
    scalar = _SCALARS.get(kind.__name__)
    # A value cannot be of a type whose module nobody has imported.
    is_it = scalar and getattr(sys.modules.get(scalar.module), scalar.name, None) is kind
    return scalar if is_it else None


_SETS = (set, frozenset)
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
        _Scalar("datetime", "time", times.write, times.read),
        _Scalar("datetime", "datetime", times.write, times.read),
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
    "array": lambda parts: _arrays().read(parts),
    "numpy": lambda parts: _arrays().read(parts)[()],
    **{kind.__name__: kind for kind in (tuple, *_SETS)},
    **{name: scalar.read for name, scalar in _SCALARS.items()},
}
_READERS = {PREFIX + name: reader for name, reader in _BY_NAME.items()}
