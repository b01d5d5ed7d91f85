"""The warm child that runs Python callables, one request a line.

It runs as a script and imports only the standard library, so that users' modules may have any name.
"""

import importlib
import json
import os
import sys
import traceback
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

EVERY_MODULE = "*"
MAX_RESULT_BYTES = 1 << 20
_MAX_ERROR_LENGTH = 1000


class RefusedError(Exception):
    pass


class OutdatedError(Exception):
    pass


def module_allowed(module: str, allowed: Sequence[str]) -> bool:
    return any(name in (EVERY_MODULE, module) or module.startswith(f"{name}.") for name in allowed)


class Resolver:
    """Finds callables, within the allow-list."""

    def __init__(self, allowed: Sequence[str]) -> None:
        self._allowed = allowed
        self._modified: dict[str, int] = {}

    def resolve(self, call: str) -> Callable[..., Any]:
        module_name, _, path = call.partition(":")
        restricted = EVERY_MODULE not in self._allowed
        if restricted and ("." in path or path.startswith("_") or "__" in module_name):
            raise RefusedError(
                f"{call}: --allow-module covers a module's own public functions only"
            )
        if module_name not in sys.modules:
            importlib.invalidate_caches()
        target: Any = importlib.import_module(module_name)
        self._require_current(getattr(target, "__file__", None))
        for name in path.split("."):
            target = getattr(target, name)
        if restricted:
            self._require_own(call, str(getattr(target, "__module__", None)))
        return target  # type: ignore[no-any-return]

    def _require_own(self, call: str, home: str) -> None:
        # A module's compiled twin, such as `_operator`, counts as the module.
        if not (module_allowed(home, self._allowed) or home.removeprefix("_") in self._allowed):
            raise RefusedError(
                f"{call} is imported from {home}: start the worker with --allow-module {home}"
            )

    def _require_current(self, file: str | None) -> None:
        if file:
            with suppress(OSError):
                modified = os.stat(file).st_mtime_ns  # noqa: PTH116  pathlib is slower, per task
                if self._modified.setdefault(file, modified) != modified:
                    raise OutdatedError


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _call(resolver: Resolver, request: dict[str, Any]) -> dict[str, Any]:
    result = resolver.resolve(request["call"])(*request["args"], **request["kwargs"])
    if isinstance(result, Coroutine):
        import asyncio

        result = asyncio.run(result)
    if result is None:
        return {"exit_code": 0}
    try:
        text = json.dumps(result, allow_nan=False)
    except (TypeError, ValueError) as error:
        return {"exit_code": 1, "error": f"the result is not JSON: {error}"}
    if len(text) > MAX_RESULT_BYTES:
        error_text = f"the result has {len(text):,} bytes; the limit is {MAX_RESULT_BYTES:,}"
        return {"exit_code": 1, "error": error_text}
    return {"exit_code": 0, "result": text}


def _answer(resolver: Resolver, request: dict[str, Any]) -> dict[str, Any]:
    os.environ.update(request["identity"])
    try:
        with _environment(request["env"]):
            return _call(resolver, request)
    except OutdatedError:
        return {"outdated": True}
    except RefusedError as error:
        return {"refused": str(error)}
    except SystemExit as stop:
        if stop.code in (None, 0):
            return {"exit_code": 0}
        code = stop.code % 256 if isinstance(stop.code, int) else 1
        return {"exit_code": code or 1, "error": _summary(stop)}
    except BaseException as error:
        traceback.print_exc()
        return {"exit_code": 1, "error": _summary(error)}


def _summary(error: BaseException) -> str:
    text = traceback.format_exception_only(error)[-1].strip()[:_MAX_ERROR_LENGTH]
    return text.encode(errors="replace").decode().replace("\0", "\ufffd")


def main() -> None:
    request_fd, reply_fd = int(sys.argv[1]), int(sys.argv[2])
    import_path, allowed = json.loads(sys.argv[3]), sys.argv[4:]
    del sys.argv[1:]
    sys.path[:0] = import_path
    os.set_inheritable(request_fd, False)
    os.set_inheritable(reply_fd, False)
    resolver, home = Resolver(allowed), os.getcwd()  # noqa: PTH109
    with os.fdopen(request_fd, "rb") as requests, os.fdopen(reply_fd, "wb") as replies:
        for line in requests:
            answer = _answer(resolver, json.loads(line))
            os.chdir(home)
            sys.stdout.flush()
            sys.stderr.flush()
            replies.write(json.dumps(answer).encode() + b"\n")
            replies.flush()


if __name__ == "__main__":
    main()
