"""A function that has no name to go by, with all that a worker could not import."""

import inspect
import io
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, lru_cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from sigmaq import limits, values
from sigmaq.client.futures.naming import call_of, is_importable
from sigmaq.errors import InputError, TooLargeError

_CACHED: Any = type(cache(len))
_NO_FILE = "<dynamic-code>"  # cloudpickle's word for any file, which tracebacks would show

_by_value = threading.RLock()  # cloudpickle has one list of such modules for the whole process


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Also sends whole what comes from a module that only this process can find."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.registered: list[ModuleType] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            build, parts = self.dispatch_table[CodeType](value)
            return build, tuple(value.co_filename if _is_no_file(part) else part for part in parts)
        if isinstance(value, _CACHED) and not call_of(value):  # or it would still go by name
            unbounded = value.cache_parameters()["maxsize"] is None
            return cache if unbounded else lru_cache, (value.__wrapped__,)
        module = value if isinstance(value, ModuleType) else None
        if isinstance(value, FunctionType | type):
            module = sys.modules.get(value.__module__)
        if module and not is_importable(module):
            name = module.__name__
            if name in sys.modules and name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                self.registered.append(module)
        return super().reducer_override(value)


def _is_no_file(part: object) -> bool:
    return isinstance(part, str) and part == _NO_FILE


def _dump(value: object) -> bytes:
    file = io.BytesIO()
    file.write(f"{values.PYTHON}\n".encode())
    pickler = _Pickler(file)
    with _by_value:
        try:
            pickler.dump(value)
        finally:
            for module in pickler.registered:
                cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


def pickled(function: Callable[..., Any], name: str) -> bytes:
    try:
        content = _dump(function)
    except Exception as error:
        culprit = next(_unpicklable(function), None)
        raise InputError(
            f"the function {name} cannot travel{f', as it uses `{culprit}`' if culprit else ''} "
            f"({error}): make that inside the function, or pass it as an argument"
        ) from error
    if len(content) > limits.MAX_PARCEL_BYTES:
        raise TooLargeError(
            f"the function {name} has {len(content):,} bytes with the variables that it uses, over "
            f"the limit of {limits.MAX_PARCEL_BYTES:,}: let it read its data at the site"
        )
    return content


def _unpicklable(function: Callable[..., Any]) -> Iterator[str]:
    with suppress(Exception):
        used = inspect.getclosurevars(core_of(function))
        for name, value in {**used.nonlocals, **used.globals}.items():
            try:
                _dump(value)
            except Exception:
                yield name


def core_of(function: Any) -> Any:
    """The function that does the work, within any partials and decorators."""
    while isinstance(function, partial):
        function = function.func
    return inspect.unwrap(function)
