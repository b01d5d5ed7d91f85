"""An exception as a short error, and as a traceback."""

from __future__ import annotations

import os
import sys
import traceback
from contextlib import suppress

_MAX_ERROR_LENGTH = 1000
_MAX_GROUP_DEPTH = 3
_MAX_GROUP_MEMBERS = 10
_MACHINERY = (os.path.dirname(__file__), "<frozen importlib")


class VerdictError(Exception):
    """Wraps a call's error with extra fields for the reply, such as when to try again."""

    def __init__(self, error: Exception, **reply: object) -> None:
        self.error = error
        self.reply = reply


def storable(text: str) -> str:
    """Shorten the text, and replace the surrogates and NULs that JSON or SQL would refuse."""
    if len(text) > _MAX_ERROR_LENGTH:
        text = text[: _MAX_ERROR_LENGTH - 1] + "…"
    return text.encode(errors="replace").decode().replace("\0", "\ufffd")


def summary(error: BaseException) -> str:
    """The type and the message, and after them a group's members and any notes."""
    lines = [_headline(error, _MAX_GROUP_DEPTH)]
    # `__notes__` may be missing, or may hold anything.
    with suppress(Exception):
        lines += [str(note) for note in error.__notes__]
    return storable("\n".join(lines))


def type_name(error: BaseException) -> str:
    kind = type(error)
    if kind.__module__ in ("builtins", "__main__"):
        return kind.__qualname__
    return f"{kind.__module__}.{kind.__qualname__}"


def message_of(error: BaseException) -> str:
    try:
        return str(error).strip()
    except Exception:
        return "(its message could not be made)"


def _headline(error: BaseException, depth: int) -> str:
    name = type_name(error)
    message = message_of(error)
    if isinstance(error, BaseExceptionGroup) and depth:
        members = error.exceptions[:_MAX_GROUP_MEMBERS]
        message += ": " + "; ".join(_headline(member, depth - 1) for member in members)
    return f"{name}: {message}" if message else name


def traceback_of(error: BaseException) -> str:
    """Format the error's traceback without sigmaq's own frames."""
    with suppress(Exception):
        report = traceback.TracebackException.from_exception(error)
        report.stack[:] = [f for f in report.stack if not f.filename.startswith(_MACHINERY)]
        return "".join(report.format())
    return ""


def print_traceback(error: BaseException) -> None:
    """Print the traceback to descriptor 2, even if the task has replaced `sys.stderr`."""
    with suppress(Exception):
        text = traceback_of(error)
        flush_output()
        with open(2, "w", encoding="utf-8", errors="backslashreplace", closefd=False) as stream:
            stream.write(text)


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        try:  # noqa: SIM105  `suppress` costs more than the flush, on every call
            stream.flush()
        except Exception:
            pass
