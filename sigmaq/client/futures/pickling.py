"""Pickles a function that cannot be sent by name, with all that a worker could not import."""

import inspect
import io
import os
import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, lru_cache, partial
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from sigmaq import limits, values
from sigmaq.client.futures.naming import call_of, is_importable
from sigmaq.errors import InputError, TooLargeError

_CACHED: Any = type(cache(len))
_DEFINITIONS: Any = (FunctionType, type, _CACHED)
_NO_FILE = "<dynamic-code>"  # cloudpickle's word for any file, which tracebacks would show

_by_value = threading.RLock()  # cloudpickle has one list of such modules for the whole process
# A forked child must inherit neither this lock nor that list while another thread is using them.
os.register_at_fork(
    before=_by_value.acquire, after_in_parent=_by_value.release, after_in_child=_by_value.release
)


class Pickled(NamedTuple):
    content: bytes
    copies_a_generator: bool


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """A cloudpickle pickler that also pickles by value the modules that a worker cannot import."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.registered: list[ModuleType] = []
        self.definitions: dict[str, object] = {}  # the script's functions and classes, by name
        self.copies_a_generator = False

    def reducer_override(self, value: Any) -> Any:
        if reduced := _workers_own_generator(value):
            return reduced
        self.copies_a_generator |= _is_generator(value)
        if isinstance(value, _DEFINITIONS) and value.__module__ == "__main__":
            name = getattr(value, "__name__", "")
            if vars(sys.modules["__main__"]).get(name) is value:
                self.definitions[name] = value
        if isinstance(value, CodeType):
            build, parts = self.dispatch_table[CodeType](value)
            return build, tuple(value.co_filename if _is_no_file(part) else part for part in parts)
        # By default a cached function is pickled by name, which the worker could not import.
        if isinstance(value, _CACHED) and not call_of(value):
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


def _workers_own_generator(value: Any) -> Any:
    """How a worker finds its own shared random generator, if `value` is part of this process's.

    `random.random` and `numpy.random.rand` are methods of such generators. A copy would start from
    the same state in every task, and the task's own `seed()` would not reach it.
    """
    if type(value) is random.SystemRandom:  # it has no state, and refuses to be pickled
        return random.SystemRandom, ()
    for module in filter(None, [random, sys.modules.get("numpy.random")]):
        shared = getattr(module.random, "__self__", module)  # a test may have patched the function
        if value is shared and shared is not module:
            return getattr, (module.random, "__self__")
        is_method = isinstance(value, MethodType | BuiltinMethodType) and value.__self__ is shared
        if is_method and hasattr(module, value.__name__):
            return getattr, (module, value.__name__)
        if module is not random and value is module.get_bit_generator():
            return module.get_bit_generator, ()
    return None


def _is_generator(value: object) -> bool:
    of_numpy = getattr(sys.modules.get("numpy.random"), "BitGenerator", random.Random)
    return isinstance(value, (random.Random, of_numpy))


def _is_no_file(part: object) -> bool:
    return isinstance(part, str) and part == _NO_FILE


def _dump(value: object) -> Pickled:
    file = io.BytesIO()
    file.write(f"{values.PYTHON}\n".encode())
    pickler = _Pickler(file)
    with _by_value:
        try:
            pickler.dump(value)
            if pickler.definitions:  # a second pickle, whose objects are those of the first
                pickler.dump(pickler.definitions.copy())
        finally:
            for module in pickler.registered:
                cloudpickle.unregister_pickle_by_value(module)
    return Pickled(file.getvalue(), pickler.copies_a_generator)


def pickled(function: Callable[..., Any], name: str) -> Pickled:
    try:
        dumped = _dump(function)
    except Exception as error:
        culprit = next(_unpicklable(function), None)
        raise InputError(
            f"the function {name} cannot travel{f', as it uses `{culprit}`' if culprit else ''} "
            f"({error}): make that inside the function, or pass it as an argument"
        ) from error
    if (size := len(dumped.content)) > limits.MAX_PARCEL_BYTES:
        raise TooLargeError(
            f"the function {name} has {size:,} bytes with the variables that it uses, over "
            f"the limit of {limits.MAX_PARCEL_BYTES:,}: let it read its data at the site"
        )
    return dumped


def _unpicklable(function: Callable[..., Any]) -> Iterator[str]:
    """Yield the names of the function's globals and closure variables that cannot be pickled."""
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
