"""Finding a callable by name, within the allow-list."""

from __future__ import annotations

import importlib
import sys

from sigmaq_workers.executors.child import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from types import ModuleType
    from typing import Any

EVERY_MODULE = "*"


class RefusedError(Exception):
    """The allow-list forbids the call."""


class MissingError(Exception):
    """This worker lacks the function, its module, or something that the module imports."""


def module_allowed(module: str, allowed: Sequence[str]) -> bool:
    if module in allowed or EVERY_MODULE in allowed:
        return True
    return any(module.startswith(f"{name}.") for name in allowed)


def resolve(call: str, allowed: Sequence[str]) -> Callable[..., Any]:
    module_name, _, path = call.partition(":")
    restricted = EVERY_MODULE not in allowed
    if restricted and ("." in path or path.startswith("_") or "__" in module_name):
        raise RefusedError(f"{call}: --allow-module covers a module's own public functions only")
    try:
        module = sys.modules.get(module_name) or importlib.import_module(module_name)
    except ImportError as error:
        raise MissingError(f"could not import {module_name}") from error
    target: Any = module
    try:
        for name in path.split("."):
            target = getattr(target, name)
    except (AttributeError, ImportError) as error:
        raise MissingError(f"could not find {call}") from error
    if (proxies := sys.modules.get("celery.local")) and isinstance(target, proxies.Proxy):
        target = target._get_current_object()  # the proxy gives Celery as the task's module
    if restricted:
        home = str(getattr(target, "__module__", None))
        if not (home == module_name or _counts_as_allowed(home, allowed) or _offers(module, path)):
            raise RefusedError(
                f"{call} is imported from {home}: start the worker with --allow-module {home}"
            )
    return target  # type: ignore[no-any-return]


def _counts_as_allowed(home: str, allowed: Sequence[str]) -> bool:
    # A module's compiled twin, such as `_operator`, counts as the module.
    return module_allowed(home, allowed) or home.removeprefix("_") in allowed


def _offers(module: ModuleType, name: str) -> bool:
    """Whether a standard module documents the name as its own, as `os` does for `posix.getpid`."""
    standard = module.__name__.partition(".")[0] in sys.stdlib_module_names
    return standard and name in getattr(module, "__all__", ())
