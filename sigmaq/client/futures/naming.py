"""The name by which a worker would find a function, if there is one."""

import os
import sys
from functools import lru_cache
from types import ModuleType
from typing import Any

LONGEST_NAME = 200  # leaves room for what is added to a job's name or a kind
_OS_PARTS = {"posix": "os", "posixpath": "os.path", "genericpath": "os.path"}
_LIBRARY_FOLDERS = ("/site-packages/", "/dist-packages/")


def is_celery(function: object, module: str, kind: str) -> bool:
    """Whether the object is an instance of Celery's class `module.kind`, which is not imported."""
    # A task is a lazy proxy. Asking for its class builds the task, and so imports Celery's module.
    actual = function.__class__
    return module in sys.modules and issubclass(actual, getattr(sys.modules[module], kind, ()))


def call_of(function: Any) -> str | None:
    """The `module:name` under which a worker can import this very function, or None."""
    module = getattr(function, "__module__", None)
    name = getattr(function, "__qualname__", None) or getattr(function, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str)):
        return None
    # The public module is tried first, as an allow-list names `operator` and not `_operator`.
    for home in (_OS_PARTS.get(module, module.removeprefix("_")), module):
        if _find(home, name) is function:
            return f"{home}:{name}"
    return None


def celery_call(task: Any) -> str | None:
    """The `module:name` of a variable that holds the Celery task or a proxy of it, or None."""
    module = task.__class__.__module__
    for name in (task.__name__, *getattr(sys.modules.get(module), "__dict__", ())):
        found = _find(module, name)
        if is_celery(found, "celery.app.task", "Task") and found.name == task.name:
            return f"{module}:{name}"
    return None


def _find(module: str, name: str) -> Any:
    """The object that a worker would get by importing `name` from `module`, or None."""
    words = [*module.split("."), *name.split(".")]
    if len(module + name) > LONGEST_NAME or not all(map(str.isidentifier, words)):
        return None
    found: Any = sys.modules.get(module)
    if found is None or not is_importable(found):
        return None
    for word in name.split("."):
        found = getattr(found, word, None)
    return found


def is_importable(module: ModuleType) -> bool:
    """Whether a new process with this import path would find this very module."""
    name = getattr(module, "__name__", "__main__")
    if name in ("__main__", "__mp_main__"):
        return False
    file = getattr(module, "__file__", None)
    return _leads_to(name.partition(".")[0], file, tuple(sys.path))


@lru_cache(maxsize=1024)
def _leads_to(package: str, file: str | None, path: tuple[str, ...]) -> bool:
    """Whether importing `package` would reach `file`. `path` only serves as the cache's key."""
    if package in sys.stdlib_module_names or any(name in (file or "") for name in _LIBRARY_FOLDERS):
        return True
    specs = (finder.find_spec(package, None) for finder in sys.meta_path)
    if not (spec := next(filter(None, specs), None)):
        return False
    homes = spec.submodule_search_locations or [spec.origin or ""]
    inside = tuple(os.path.realpath(home) + os.sep for home in homes)
    return file is None or (os.path.realpath(file) + os.sep).startswith(inside)
