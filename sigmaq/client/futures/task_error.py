"""`TaskError`, built from a worker's report of a failure, which is treated as untrusted data."""

import builtins
import linecache
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from sigmaq import values
from sigmaq.errors import SigmaqError

# A TaskError never inherits from these, nor from types outside Exception, because raising it would
# quietly end the caller's loop, coroutine or program.
_CONTROL_FLOW = (StopIteration, StopAsyncIteration)
_SUMMARY = re.compile(r"([A-Za-z_][\w.]*): (.*)", re.DOTALL)
_BARE_FRAME = re.compile(r'^  File "(.+)", line ([0-9]{1,9}), in .+\n(?!    )', re.MULTILINE)
_SEND_IT = "If that is a module of your own, send it along with client.executor(files=[PATH])."

_Fields = Mapping[str, Any]


class TaskError(SigmaqError):
    """A task failed. If it raised a built-in exception, this is also an instance of that type."""

    type: str | None = None  # the exception's; None if it raised none, as after a timeout
    message: str = ""
    traceback: str = ""
    job_id: int | None = None
    cluster: str | None = None
    task: int | None = None

    _text: str | None = None
    _source: tuple[_Fields, _Fields] | None = None

    def __str__(self) -> str:
        return self._text or super().__str__()

    def __repr__(self) -> str:
        headline = str(self).partition("\n")[0]
        return f"TaskError({headline!r})"

    def __reduce__(self) -> Any:
        return (_build, self._source, vars(self)) if self._source else super().__reduce__()


def task_error(failure: _Fields) -> TaskError:
    """Build the TaskError for a `failure` in an answer of /v1/outcomes."""
    with suppress(Exception):
        return _build(failure, values.from_text(failure["exception"]))
    error = failure["error"] or "it failed"
    summary = _SUMMARY.fullmatch(error)
    kind, message = summary.groups() if summary else (None, error)
    raised = {"type": kind, "builtin": kind, "message": message, "args": [message]}
    return _build(failure, raised | {"traceback": failure["stderr"]})


def _build(failure: _Fields, raised: _Fields) -> TaskError:
    args = list(raised["args"])
    if "members" in raised:
        args.append([_build({**failure, "error": None}, each) for each in raised["members"]])
    error = _instance(raised["builtin"], args, str(raised["message"]))
    error.type = raised["type"] and str(raised["type"])
    error.message = str(raised["message"])
    error.traceback = _BARE_FRAME.sub(_with_source, str(raised["traceback"]))
    error.job_id = failure["job"]
    error.cluster = failure["cluster"]
    error.task = failure["task"]
    error._text = _text(error, failure["error"])
    error._source = failure, raised
    return error


def _with_source(frame: re.Match[str]) -> str:
    """Add a frame's source line from linecache, which holds a notebook's cells. No file is read."""
    file, line = frame.groups()
    is_loaded = len(linecache.cache.get(file, ())) > 1
    source = linecache.getline(file, int(line)).strip() if is_loaded else ""
    return f"{frame[0]}    {source}\n" if source else frame[0]


def _instance(builtin: object, args: list[Any], message: str) -> TaskError:
    """Create a TaskError that also has the named built-in type, or its nearest usable base."""
    kind = getattr(builtins, str(builtin), None)
    if kind is BaseExceptionGroup:  # its members have become Exceptions
        kind = ExceptionGroup
    lineage: tuple[Any, ...] = kind.__mro__ if isinstance(kind, type) else ()
    for base in lineage:  # a subclass's arguments may not suit it
        if base is Exception or not issubclass(base, Exception) or issubclass(base, _CONTROL_FLOW):
            break
        with suppress(Exception):
            error: TaskError = base.__new__(_combined_class(base), *args)
            base.__init__(error, *args)
            return error
    return TaskError(message)


@cache
def _combined_class(builtin: type) -> type[TaskError]:
    """The class that inherits from both the built-in exception type and TaskError."""
    return type("TaskError", (builtin, TaskError), _OWN | {"__module__": "sigmaq"})


# The built-in type must be the first base, as it decides an instance's layout. These attributes are
# copied into the combined class so that the built-in type's do not hide them.
_OWN = {name: vars(TaskError)[name] for name in ("__str__", "__repr__", "__reduce__", "message")}


def _text(error: TaskError, recorded: str | None) -> str:
    """The error's message, with its place and traceback.

    If the task could not start, the error that the coordinator `recorded` says more than the
    exception does, and is shown instead.
    """
    lines = [": ".join(filter(None, [error.type, error.message]))]
    if recorded and error.type and not recorded.startswith(error.type):
        lines = [recorded, *[_SEND_IT] * isinstance(error, ModuleNotFoundError)]
    place = f"task {error.task} on {error.cluster}, of " if error.cluster else ""
    lines.append(f"(in {place}job {error.job_id})")
    return "\n".join([*lines, error.traceback]).rstrip()
