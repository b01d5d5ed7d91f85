"""How a function reaches a worker: by name where that leads back to it, or else pickled."""

import hashlib
import inspect
import io
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, lru_cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from sigmaq import limits, values
from sigmaq.errors import InputError, TooLargeError

_LONGEST_NAME = 200  # leaves room for what is added to a job's name or a kind
_OS_PARTS = {"posix": "os", "posixpath": "os.path", "genericpath": "os.path"}
_LIBRARY_FOLDERS = ("/site-packages/", "/dist-packages/")

_CACHED: Any = type(cache(len))

_by_value = threading.RLock()  # cloudpickle has one list of such modules for the whole process


class Function(NamedTuple):
    name: str
    call: str  # for a pickled one, only a label
    kind: str  # durations are learned under it
    pickled: bytes | None = None


def describe(function: Callable[..., Any]) -> Function:
    if not callable(function):
        raise InputError(
            f"the function is of type {type(function).__name__}, which is not callable"
        )
    is_task = _is_celery(function, "celery.app.task", "Task")
    if call := _celery_call(function) if is_task else _call(function):
        return Function(call.rpartition(":")[2], call, call)
    if is_task:
        raise InputError(
            f"the Celery task {function.name} goes by name, but a worker cannot import it: "  # type: ignore[attr-defined]
            "define it at the top of a module, other than the script that is running"
        )
    core = _core(function)
    name = str(getattr(core, "__qualname__", type(core).__qualname__)).rpartition("<locals>.")[2]
    call = f"{_words(getattr(core, '__module__', None))}:{_words(name)}"
    code = getattr(core, "__code__", None)
    kind = f"{call}#{_fingerprint(code)}" if isinstance(code, CodeType) else call
    return Function(name[:_LONGEST_NAME], call, kind, _pickle(function, name))


def with_arguments(
    function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
    """A Celery signature as its task, with its arguments merged as Celery would."""
    if not _is_celery(function, "celery.canvas", "Signature"):
        return function, args, kwargs
    if function.subtask_type:
        raise InputError(
            f"a Celery {function.subtask_type} cannot be submitted: submit its tasks, and pass "
            "one's future to the next"
        )
    if function.immutable:
        return function.type, function.args, function.kwargs
    return function.type, (*args, *function.args), function.kwargs | kwargs


def _is_celery(function: object, module: str, kind: str) -> bool:
    return module in sys.modules and isinstance(function, getattr(sys.modules[module], kind, ()))


def _call(function: Any) -> str | None:
    module = getattr(function, "__module__", None)
    name = getattr(function, "__qualname__", None) or getattr(function, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str)):
        return None
    # An allow-list names `operator`, and not its compiled twin.
    for home in (_OS_PARTS.get(module, module.removeprefix("_")), module):
        if _find(home, name) is function:
            return f"{home}:{name}"
    return None


def _celery_call(task: Any) -> str | None:
    """Its variable usually has its function's name, and may hold a proxy."""
    module = task.__class__.__module__
    for name in (task.__name__, *getattr(sys.modules.get(module), "__dict__", ())):
        found = _find(module, name)
        if _is_celery(found, "celery.app.task", "Task") and found.name == task.name:
            return f"{module}:{name}"
    return None


def _find(module: str, name: str) -> Any:
    """What a worker would get for these names."""
    words = [*module.split("."), *name.split(".")]
    if len(module + name) > _LONGEST_NAME or not all(map(str.isidentifier, words)):
        return None
    found: Any = sys.modules.get(module)
    if found is None or not _is_importable(found):
        return None
    for word in name.split("."):
        found = getattr(found, word, None)
    return found


def _is_importable(module: ModuleType) -> bool:
    """Whether a new process with this import path would find this very module."""
    name = getattr(module, "__name__", "__main__")
    if name in ("__main__", "__mp_main__"):
        return False
    file = getattr(module, "__file__", None)
    return _leads_to(name.partition(".")[0], file, tuple(sys.path))


@lru_cache(maxsize=1024)
def _leads_to(package: str, file: str | None, path: tuple[str, ...]) -> bool:
    if package in sys.stdlib_module_names or any(name in (file or "") for name in _LIBRARY_FOLDERS):
        return True
    specs = (finder.find_spec(package, None) for finder in sys.meta_path)
    if not (spec := next(filter(None, specs), None)):
        return False
    homes = spec.submodule_search_locations or [spec.origin or ""]
    inside = tuple(os.path.realpath(home) + os.sep for home in homes)
    return file is None or (os.path.realpath(file) + os.sep).startswith(inside)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Also sends whole what comes from a module that only this process can find."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.registered: list[ModuleType] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _CACHED) and not _call(
            value
        ):  # it would go by a name that is not there
            unbounded = value.cache_parameters()["maxsize"] is None
            return cache if unbounded else lru_cache, (value.__wrapped__,)
        module = value if isinstance(value, ModuleType) else None
        if isinstance(value, FunctionType | type):
            module = sys.modules.get(value.__module__)
        if module and not _is_importable(module):
            name = module.__name__
            if name in sys.modules and name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                self.registered.append(module)
        return super().reducer_override(value)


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


def _pickle(function: Callable[..., Any], name: str) -> bytes:
    try:
        pickled = _dump(function)
    except Exception as error:
        culprit = next(_unpicklable(function), None)
        raise InputError(
            f"the function {name} cannot travel{f', as it uses `{culprit}`' if culprit else ''} "
            f"({error}): make that inside the function, or pass it as an argument"
        ) from error
    if len(pickled) > limits.MAX_PARCEL_BYTES:
        raise TooLargeError(
            f"the function {name} has {len(pickled):,} bytes with the variables that it uses, over "
            f"the limit of {limits.MAX_PARCEL_BYTES:,}: let it read its data at the site"
        )
    return pickled


def _unpicklable(function: Callable[..., Any]) -> Iterator[str]:
    with suppress(Exception):
        used = inspect.getclosurevars(_core(function))
        for name, value in {**used.nonlocals, **used.globals}.items():
            try:
                _dump(value)
            except Exception:
                yield name


def _core(function: Any) -> Any:
    """The function that does the work, within any partials and decorators."""
    while isinstance(function, partial):
        function = function.func
    return inspect.unwrap(function)


def _words(name: object) -> str:
    """As one side of a `call`."""
    word = re.sub(r"[^A-Za-z0-9_]", "_", str(name))[: _LONGEST_NAME // 2]
    return word if word.isidentifier() else f"_{word}"


@lru_cache(maxsize=1024)
def _fingerprint(code: CodeType) -> str:
    """Tells apart two lambdas, or a notebook's function before and after an edit."""
    constants = [_fingerprint(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    numbers = [each for each in constants if isinstance(each, int | float | str)]
    return hashlib.sha256(ascii((code.co_code, code.co_names, numbers)).encode()).hexdigest()[:12]
