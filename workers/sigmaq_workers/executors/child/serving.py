"""The child's life: a request, a call, a reply, until the worker closes the pipe."""

from __future__ import annotations

import os
import sys
from _contextvars import copy_context
from collections.abc import Coroutine
from contextlib import suppress
from functools import partial
from resource import RUSAGE_CHILDREN, getrusage
from time import monotonic

from sigmaq_workers.executors.child import TYPE_CHECKING, errors, results, wire
from sigmaq_workers.executors.child.code import LoadedCode
from sigmaq_workers.executors.child.resolving import MissingError, RefusedError, resolve
from sigmaq_workers.executors.child.stop_signals import Stopped, StopSignals, end_by_sigterm
from sigmaq_workers.executors.child.warmth import Warmth

if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from sigmaq_workers.executors.child.wire import Message

_SPAWNING_SECONDS = 0.005  # a process that ends sooner has had no time to grow


def serve(requests: int, replies: int, own_imports: set[str]) -> None:
    os.set_inheritable(requests, False)
    os.set_inheritable(replies, False)
    inbox = wire.Inbox(requests)
    stop_signals = StopSignals()
    stop_signals.install()

    def ask(question: Message) -> Message:
        wire.send(replies, question)
        return inbox.wait()

    try:
        server = Server(inbox.wait(), own_imports, ask)
        wire.send(replies, {"ready": True})
        with suppress(EOFError, BrokenPipeError):
            while True:
                reply = server.answer(inbox.wait())
                stop_signals.add_to(reply)
                wire.send(replies, reply)
        server.close()
    except Stopped:
        end_by_sigterm()
    except (EOFError, BrokenPipeError):
        pass


class Server:
    """Runs the worker's requests in this process, and restores the process after each."""

    def __init__(
        self, setup: Message, own_imports: set[str], ask: Callable[[Message], Message]
    ) -> None:
        self._pid = os.getpid()
        self._ask = ask
        self._reaped_peak = 0
        self._allowed = setup["allowed"]
        self._folder = setup["folder"]
        self._folder_identity = _identity_of(os.curdir if setup["entered"] else self._folder)
        # The folder is held open, so that a replacement cannot get the same inode number.
        with suppress(OSError):
            os.open(os.curdir, os.O_RDONLY)
        self._code = LoadedCode()
        self._code.install()
        self._make_way(own_imports, setup["import_path"])
        sys.path[:0] = setup["import_path"]
        self._warmth = Warmth(self._code)
        self._warmth.install()

    def answer(self, request: Message) -> Message:
        if _identity_of(self._folder) != self._folder_identity:
            return {"outdated": "folder"}
        if request["check_code"] and self._code.changed():
            return {"outdated": "code"}
        warmth = self._warmth
        warmth.enter(request["identity"])
        marks = warmth.marks
        began = monotonic()
        reply = copy_context().run(self._attempt, request)
        errors.flush_output()
        if os.getpid() != self._pid:  # a fork has come back from the function
            os._exit(reply.get("exit_code", 0))
        if monotonic() - began > _SPAWNING_SECONDS:
            self._note_reaped(reply)
        if not warmth.restore(began):
            reply["retire"] = True
        if warmth.marks != marks:
            reply["marked"] = True
        if warmth.has_background:
            reply["background"] = True
        if warmth.bound:
            reply["bound"] = warmth.bound
        return reply

    def close(self) -> None:
        self._warmth.loop.close()

    def _note_reaped(self, reply: Message) -> None:
        """Report any new peak memory of reaped subprocesses, which only their parent can read."""
        if (peak := getrusage(RUSAGE_CHILDREN).ru_maxrss) > self._reaped_peak:
            reply["reaped_peak"] = self._reaped_peak = peak

    def _make_way(self, own_imports: set[str], folders: list[str]) -> None:
        """Unload the child's own imports that would hide a user's module of the same name."""
        names = {name.partition(".")[0] for name in own_imports}
        names -= {"sigmaq_workers", *sys.builtin_module_names}
        taken = {name for name in names if self._code.search(name, folders)}
        for name in own_imports:
            if name.partition(".")[0] in taken:
                del sys.modules[name]

    def _attempt(self, request: Message) -> Message:
        function = None
        try:
            if request["pickle"]:
                from sigmaq_workers.executors.child import unpickling

                with unpickling.loaded(request["pickle"]) as function:
                    return self._call(function, request)
            function = resolve(request["call"], self._allowed)
            return self._call(function, request)
        except Stopped:
            raise
        except BaseException as error:
            reply = (
                _typed().failure(error, _failure(error)) if request["typed"] else _failure(error)
            )
        module = None if request["pickle"] else request["call"].partition(":")[0]
        if function is None and module not in sys.modules:
            # A failed import may leave modules half initialised, so the child retires.
            reply |= {"retire": True, "import_failed": True}
        return reply

    def _call(self, function: Callable[..., Any], request: Message) -> Message:
        if "celery" in sys.modules and hasattr(function, "push_request"):
            from sigmaq_workers.executors.child import celery_tasks

            function = partial(celery_tasks.run, function, self._ask, self._warmth.as_import)
        inputs = request["given"] or {}  # Each is read in turn, as they may be large.
        if request["typed"]:
            reply: Message = _typed().answer(partial(self._run, function), request["args"], inputs)
            return reply
        kwargs = request["kwargs"] or {}
        if inputs:
            kwargs |= {
                name: results.plain_input(results.input_text(each)) for name, each in inputs.items()
            }
        result = self._run(function, request["args"] or (), kwargs)
        return {} if result is None else {"result": results.encode(result)}

    def _run(self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        result = function(*args, **kwargs)
        if result is not None and isinstance(result, Coroutine):
            return self._warmth.loop.run(result)
        return result


def _typed() -> Any:
    from sigmaq_workers.executors.child import typed

    return typed


def _failure(error: BaseException) -> Message:
    if isinstance(error, errors.VerdictError):
        return _failure(error.error) | error.reply
    if isinstance(error, RefusedError):
        return {"exit_code": None, "error": str(error), "cause": "refused"}
    if isinstance(error, results.UnstorableError):
        return {"exit_code": 1, "error": errors.storable(str(error)), "cause": "permanent"}
    if isinstance(error, MissingError):
        text = str(error)
        if cause := error.__cause__:
            errors.print_traceback(cause)
            text += f": {errors.summary(cause)}"
        return {"exit_code": 1, "error": errors.storable(text), "cause": "unfit"}
    if isinstance(error, SystemExit):
        if error.code in (None, 0):
            return {}
        code = error.code % 256 if isinstance(error.code, int) else 1
        return {"exit_code": code or 1, "error": errors.summary(error)}
    errors.print_traceback(error)
    return {"exit_code": 1, "error": errors.summary(error)}


def _identity_of(folder: str) -> tuple[int, int] | None:
    try:
        status = os.stat(folder)
    except OSError:
        return None
    return status.st_dev, status.st_ino
