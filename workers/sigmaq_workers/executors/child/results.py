"""A call's result as JSON, in the form that its type is usually given."""

from __future__ import annotations

import json
import os
import re
import sys
from collections import deque
from collections.abc import Mapping, MappingView, Set
from contextlib import suppress
from enum import Enum

from sigmaq_workers.executors.child import TYPE_CHECKING
from sigmaq_workers.executors.child.errors import summary

if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

MAX_RESULT_BYTES = 1 << 20
TYPED = '{"sigmaq:'  # starts a value that `sigmaq.values` has written, which is slow to import
_MAX_DEPTH = 200
_READABLE_DEPTH = 1000  # about where `json` gives up in Python 3.11
_NON_TEXT_KEY = re.compile(r'"(?:-?[0-9][0-9.e+-]*|true|false|null)": ')  # as `json` writes one
_TOO_LARGE = f"the limit is {MAX_RESULT_BYTES:,} bytes: write it to a file, and return the path"


class UnstorableError(Exception):
    """The result has no JSON form, or is too large."""


def encode(result: object) -> str:
    try:
        text = _ENCODER.encode(result)
        if len(text) <= MAX_RESULT_BYTES and _NON_TEXT_KEY.search(text):
            json.loads(text, object_pairs_hook=_whole_dict)  # `json` writes 1 and "1" as one key
    # The slower `_plain` also converts keys, and its errors name the place in the result.
    except Exception:
        text = _ENCODER.encode(_plain(result, "result", ()))
    if _is_too_deep_to_read(text):
        raise _not_json("result", f"is nested over {_MAX_DEPTH} deep")
    return within_limit(text)


def _is_too_deep_to_read(text: str) -> bool:
    """Newer Pythons write JSON of any depth, which readers on other Pythons would then refuse."""
    if len(text) > MAX_RESULT_BYTES or text.count("[") + text.count("{") <= _READABLE_DEPTH:
        return False
    brackets = re.sub(r'"(?:[^"\\]+|\\.)*"|[^][{}"]+', "", text).replace("{", "[").replace("}", "]")
    for _ in range(_READABLE_DEPTH):
        if not brackets:
            break
        brackets = brackets.replace("[]", "")  # this removes the innermost level
    return bool(brackets)


def within_limit(text: str) -> str:
    if len(text) > MAX_RESULT_BYTES:
        raise UnstorableError(f"the result has {len(text):,} bytes; {_TOO_LARGE}")
    return text


def input_text(given: str) -> str:
    """A parent's results, given as JSON text or as a file's path."""
    if given.startswith("["):
        return given
    with open(given, encoding="utf-8") as file:
        return file.read()


def plain_input(text: str) -> list[Any]:
    """Parse a parent's results, converting typed values to plain JSON where that is possible."""
    found: list[Any] = json.loads(text)
    if TYPED in text:
        from sigmaq import values

        for index, result in enumerate(found):
            with suppress(Exception):
                found[index] = _plain(values.read(result), "result", ())
    return found


def _plain(value: object, place: str, within: tuple[int, ...]) -> object:
    if id(value) in within:
        raise _not_json(place, "contains itself")
    if len(within) > _MAX_DEPTH:
        raise _not_json("result", f"is nested over {_MAX_DEPTH} deep")
    within = (*within, id(value))
    if isinstance(value, dict):
        entries = {}
        for key, item in value.items():
            name = _key(key, place, within)
            if name in entries:
                raise _not_json(place, f"has two keys that both read {name!r}")
            entries[name] = _plain(item, f"{place}[{name!r}]", within)
        return entries
    if isinstance(value, list | tuple):
        return [_plain(item, f"{place}[{index}]", within) for index, item in enumerate(value)]
    if value is None or isinstance(value, str | int | float):
        try:
            _ENCODER.encode(value)
        except ValueError:
            what = f"is {float(value)}" if isinstance(value, float) else "has too many digits"
            raise _not_json(place, f"{what}: return None or text in its place") from None
        return value
    try:
        nearer = simpler(value)
    except UnstorableError as error:
        raise _not_json(place, str(error)) from None
    except Exception as error:
        raise _not_json(place, f"could not be converted: {summary(error)}") from None
    return _plain(nearer, place, within)


def _key(key: object, place: str, within: tuple[int, ...]) -> str:
    plain = _plain(key, f"a key of {place}", within)
    if isinstance(plain, list | dict):
        raise _not_json(place, f"has a key of type {type(key).__name__}: use text")
    return plain if isinstance(plain, str) else _ENCODER.encode(plain)


def _not_json(place: str, problem: str) -> UnstorableError:
    return UnstorableError(f"the result is not JSON: {place} {problem}")


def simpler(value: Any) -> object:
    """One step towards JSON, for a value that `json` does not know."""
    if isinstance(value, Enum):
        return value.value
    for module, name, convert in _LIBRARY_TYPES:
        # A value cannot be of a type whose module nobody has imported.
        if isinstance(value, getattr(sys.modules.get(module), name, ())):
            return convert(value)
    if hasattr(type(value), "__dataclass_fields__"):
        fields = sys.modules["dataclasses"].fields(value)
        return {field.name: getattr(value, field.name) for field in fields}
    if fields := getattr(type(value), "__attrs_attrs__", None):
        return {field.name: getattr(value, field.name) for field in fields}
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, Mapping):
        return _whole_dict(list(value.items()))
    if isinstance(value, MappingView | deque | range):
        return _listed(value)
    if isinstance(value, Set):
        with suppress(TypeError):
            return sorted(value)
        return sorted(value, key=repr)  # a set's own order differs between processes
    kind = type(value).__name__
    raise UnstorableError(f"is of type {kind}: return text, numbers, lists or dicts in its place")


def _whole_dict(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    if len(entries := dict(pairs)) < len(pairs):
        raise UnstorableError("repeats a key: return a list of its items")
    return entries


def _require_small(count: int) -> None:
    if count > MAX_RESULT_BYTES:
        raise UnstorableError(f"has {count:,} values, and {_TOO_LARGE}")


def _listed(values: Any) -> object:
    _require_small(len(values))
    return list(values)


def _from_numpy(value: Any) -> object:
    _require_small(value.size)
    numpy = sys.modules["numpy"]
    if value.dtype.kind == "M":  # `tolist` gives bare nanoseconds
        dates = numpy.asarray(value)
        missing = numpy.isnat(dates) | getattr(value, "mask", False)
        return numpy.where(missing, None, numpy.datetime_as_string(dates)).tolist()
    if value.dtype.kind == "m":
        return (value / numpy.timedelta64(1, "s")).tolist()
    if value.dtype.char in "gG":  # `tolist` leaves longdoubles as they are
        narrow = value.astype(float if value.dtype.kind == "f" else complex)
        if ((narrow != value) & ~numpy.isnan(value)).any():
            raise UnstorableError("has more digits than a float holds: return its .astype(float)")
        return narrow.tolist()
    return value.tolist()


def _counts_from_zero(index: Any) -> bool:
    """Whether the index is 0, 1, 2 and so on, so that a list loses none of its labels."""
    return not len(index) or bool(index.equals(sys.modules["pandas"].RangeIndex(len(index))))


def _from_series(series: Any) -> object:
    _require_small(len(series))
    index = series.index
    if isinstance(index, sys.modules["pandas"].RangeIndex) and _counts_from_zero(index):
        return list(series)
    if not index.is_unique or len(entries := series.to_dict()) < len(series):
        raise UnstorableError("repeats a label: return its .reset_index(), or its .tolist()")
    return entries


def _from_frame(frame: Any) -> object:
    _require_small(frame.size)
    if not frame.columns.is_unique or len(set(frame.columns)) < len(frame.columns):
        raise UnstorableError("repeats a column's name: rename one")
    index = frame.index
    unlabelled = index.dtype.kind == "i" and not any(index.names) and _counts_from_zero(index)
    return (frame if unlabelled else frame.reset_index()).to_dict("records")


_LIBRARY_TYPES: list[tuple[str, str, Callable[[Any], object]]] = [
    ("numpy", "generic", _from_numpy),
    ("numpy", "ndarray", _from_numpy),
    ("pandas.api.typing", "NaTType", lambda _: None),  # before `date`, which it claims to be
    ("pandas.api.typing", "NAType", lambda _: None),
    ("datetime", "date", lambda value: value.isoformat()),
    ("datetime", "time", lambda value: value.isoformat()),
    ("datetime", "timedelta", lambda value: value.total_seconds()),
    ("decimal", "Decimal", str),
    ("fractions", "Fraction", str),
    ("uuid", "UUID", str),
    ("array", "array", _listed),
    ("types", "SimpleNamespace", vars),
    ("pydantic.main", "BaseModel", lambda model: model.model_dump(mode="json")),
    ("pandas", "Series", _from_series),
    ("pandas", "Index", _listed),
    ("pandas", "DataFrame", _from_frame),
]
_ENCODER = json.JSONEncoder(allow_nan=False, default=simpler)
