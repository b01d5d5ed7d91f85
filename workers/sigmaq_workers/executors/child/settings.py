"""What a call can change in its process, and how each is put back.

These are read after every call, so each reading is kept as cheap as it can be.
"""

from __future__ import annotations

import _locale
import _signal  # type: ignore[import-not-found]
import builtins
import gc
import os
import resource
import sys
import time
from functools import partial
from operator import attrgetter

from sigmaq_workers.executors.child import TYPE_CHECKING
from sigmaq_workers.executors.child.state import Setting

if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_SIGNALS = sorted(_signal.valid_signals())
_TIMERS = (_signal.ITIMER_REAL, _signal.ITIMER_VIRTUAL, _signal.ITIMER_PROF)
_LIMITED = ("AS", "CORE", "CPU", "DATA", "FSIZE", "MEMLOCK", "NOFILE", "NPROC", "STACK")
_LIMITS = [getattr(resource, f"RLIMIT_{name}") for name in _LIMITED]
_STREAM_STATE = attrgetter("closed", "encoding", "errors", "line_buffering", "write_through")
_STREAMS = ("stdin", "stdout", "stderr", "__stdin__", "__stdout__", "__stderr__")
_HOOKS = ("excepthook", "displayhook", "unraisablehook", "breakpointhook")


def of_the_kernel() -> list[Setting]:
    """Return the settings that the kernel or libc keeps. tripwire.py lists what changes them."""
    settings = [
        # Timers are restored first, as one may be about to fire.
        Setting(_timers, _set_timers),
        Setting(lambda: tuple(map(_signal.getsignal, _SIGNALS)), _set_handlers),
        # The mask has no writer, since unblocking a pending signal would deliver it.
        Setting(partial(_signal.pthread_sigmask, _signal.SIG_BLOCK, ())),
        Setting(_folder, os.chdir),
        Setting(_umask, os.umask),
        Setting(lambda: tuple(map(resource.getrlimit, _LIMITS)), _set_limits),
        Setting(lambda: (os.getpriority(os.PRIO_PROCESS, 0), os.geteuid(), os.getegid())),
        Setting(_descriptors),
        Setting(
            partial(_locale.setlocale, _locale.LC_ALL), partial(_locale.setlocale, _locale.LC_ALL)
        ),
        Setting(lambda: (time.tzname, time.timezone), lambda _: time.tzset()),
    ]
    if sys.platform == "linux":
        settings.append(Setting(partial(os.sched_getaffinity, 0), partial(os.sched_setaffinity, 0)))
    return settings


def of_python() -> list[Setting]:
    streams = sys.stdin, sys.stdout, sys.stderr
    return [
        _attributes(sys, *_STREAMS, *_HOOKS, "dont_write_bytecode"),
        _attributes(os, "environ", "environb"),
        _attributes(builtins, "print", "open", "input", "__import__"),
        Setting(lambda: tuple(map(_STREAM_STATE, streams))),
        Setting(partial(vars(sys).get, "tracebacklimit")),
        items(sys, "argv"),
        Setting(sys.getrecursionlimit, sys.setrecursionlimit),
        Setting(sys.getswitchinterval, sys.setswitchinterval),
        Setting(sys.get_int_max_str_digits, sys.set_int_max_str_digits),
        Setting(sys.gettrace, sys.settrace),
        Setting(sys.getprofile, sys.setprofile),
        Setting(gc.isenabled, lambda enabled: gc.enable() if enabled else gc.disable()),
        Setting(gc.get_threshold, lambda thresholds: gc.set_threshold(*thresholds)),
    ]


def items(owner: Any, name: str) -> Setting:
    """Return the setting for a list attribute, which a call may change in place or replace."""
    original = getattr(owner, name)

    def write(expected: list[Any]) -> None:
        original[:] = expected
        setattr(owner, name, original)

    return Setting(lambda: list(getattr(owner, name)), write)


def _attributes(owner: Any, *names: str) -> Setting:
    def write(values: Any) -> None:
        for name, value in zip(names, values if len(names) > 1 else [values], strict=True):
            setattr(owner, name, value)

    return Setting(partial(attrgetter(*names), owner), write)


def _timers() -> tuple[float | None, ...]:
    """The interval of each timer that is running."""
    timers = map(_signal.getitimer, _TIMERS)
    return tuple([interval if left else None for left, interval in timers])


def _set_timers(intervals: tuple[float | None, ...]) -> None:
    for timer, interval in zip(_TIMERS, intervals, strict=True):
        _signal.setitimer(timer, interval or 0, interval or 0)


def _set_handlers(handlers: tuple[Any, ...]) -> None:
    for number, handler in zip(_SIGNALS, handlers, strict=True):
        if _signal.getsignal(number) != handler:
            _signal.signal(number, handler)


def _folder() -> str | None:
    try:
        return os.getcwd()
    except OSError:  # it has been deleted
        return None


def _umask() -> int:
    mask = os.umask(0o077)
    os.umask(mask)
    return mask


def _set_limits(limits: tuple[tuple[int, int], ...]) -> None:
    for kind, limit in zip(_LIMITS, limits, strict=True):
        if resource.getrlimit(kind) != limit:
            resource.setrlimit(kind, limit)


def _descriptors() -> tuple[int, ...] | None:
    try:
        files = os.fstat(0).st_ino, os.fstat(1).st_ino, os.fstat(2).st_ino
        return *files, os.get_blocking(1), os.get_blocking(2)
    except OSError:  # one is closed
        return None


def _of_logging(logging: Any) -> list[Setting]:
    root = logging.root

    def read() -> dict[Any, Any]:
        found: dict[Any, Any] = {}
        for logger in [root, *root.manager.loggerDict.values()]:
            if not isinstance(logger, logging.Logger):
                continue
            state = logger.level, logger.propagate, logger.disabled
            if logger.handlers or logger.filters or state != (0, True, False):
                found[logger] = state, tuple(logger.handlers), tuple(logger.filters)
                for handler in logger.handlers:
                    found[handler] = handler.level, handler.formatter, tuple(handler.filters)
        return found

    def write(expected: dict[Any, Any]) -> None:
        for part in read().keys() | expected.keys():
            if isinstance(part, logging.Logger):
                state, handlers, filters = expected.get(part, ((0, True, False), (), ()))
                part.level, part.propagate, part.disabled = state
                part.handlers = list(handlers)
                part.filters = list(filters)
            elif part in expected:
                part.level, part.formatter, filters = expected[part]
                part.filters = list(filters)
            else:
                part.flush()
        # `setLevel` empties every logger's cache of levels.
        root.setLevel(root.level)

    return [
        Setting(read, write),
        Setting(lambda: root.manager.disable, logging.disable),
        _attributes(logging, "_warnings_showwarning", "_logRecordFactory", "_loggerClass"),
    ]


def _of_decimal(decimal: Any) -> list[Setting]:
    contexts: dict[str, Any] = {}

    def read() -> str:
        context = decimal.getcontext()
        text = repr(context)  # contexts do not compare
        if text not in contexts:
            contexts[text] = context.copy()
        return text

    def write(text: str) -> None:
        decimal.setcontext(contexts[text].copy())

    return [Setting(read, write)]


def _of_multiprocessing(context: Any) -> list[Setting]:
    return [_attributes(context._default_context, "_actual_context")]  # the start method


OF_MODULES: dict[str, Callable[[Any], list[Setting]]] = {
    "_csv": lambda csv: [Setting(csv.field_size_limit, csv.field_size_limit)],
    "_socket": lambda socket: [Setting(socket.getdefaulttimeout, socket.setdefaulttimeout)],
    "decimal": _of_decimal,
    "faulthandler": lambda faulthandler: [Setting(faulthandler.is_enabled)],
    "logging": _of_logging,
    "multiprocessing.context": _of_multiprocessing,
    "tempfile": lambda tempfile: [_attributes(tempfile, "tempdir")],
    "threading": lambda threading: [_attributes(threading, "excepthook")],
    "warnings": lambda warnings: [_attributes(warnings, "showwarning", "formatwarning")],
    "_tracemalloc": lambda tracemalloc: [Setting(tracemalloc.is_tracing)],
}
