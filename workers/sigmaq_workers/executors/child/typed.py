"""A call that an executor sent: its values keep their types, or the client is told.

Each of its `args` is the text of one call's arguments. Several are a chunk of a `map`, whose result
is the list of theirs. Only such a task imports this module.
"""

import json
from collections.abc import Callable
from enum import Enum
from typing import Any

from sigmaq import values
from sigmaq_workers.executors.child import errors, results
from sigmaq_workers.executors.child.resolving import MissingError, RefusedError

_LONGEST_TEXT = 30_000  # characters of a message, a traceback, or an exception's arguments
_MAX_GROUP_DEPTH = 3
_MAX_GROUP_MEMBERS = 100


def answer(
    run: Callable[[Any, Any], Any], texts: list[str], given: dict[str, str]
) -> dict[str, str]:
    """The reply to a task that succeeds.

    `run` takes the arguments and the keywords. `given` has each input as JSON text, or as a
    file's path.
    """
    inputs = {name: json.loads(results.input_text(each)) for name, each in given.items()}
    named = {name: data for name, data in inputs.items() if not name.startswith(values.HIDDEN)}
    writer = values.Writer(_nearest)
    written = []
    for text in texts:
        try:
            args, kwargs = values.from_text(text, inputs, exact=True)
            keywords = {name: list(map(values.read_if_sound, data)) for name, data in named.items()}
        except values.UnknownZoneError as error:
            raise MissingError(f"an argument cannot be read, as {error}") from None
        result = run(args, keywords | kwargs)
        try:
            written.append(writer.write(result))
        except values.CannotTravelError as error:
            raise results.UnstorableError(error.at("the result cannot travel: result")) from None
    stored = values.as_text(written if len(texts) > 1 else written[0])
    reply = {"result": results.within_limit(stored)}
    if conversions := writer.conversions("result"):
        reply["conversion"] = errors.storable(conversions)
    return reply


def _nearest(value: Any) -> values.Converted:
    """Convert a value whose type cannot be kept to its base type, or else towards plain JSON."""
    try:
        base = None if isinstance(value, Enum) else values.as_base(value)
        return values.Converted(results.simpler(value) if base is None else base)
    except values.CannotTravelError:
        raise
    except results.UnstorableError as error:
        raise values.CannotTravelError(str(error)) from None
    except Exception as error:
        raise values.CannotTravelError(f"could not be converted: {errors.summary(error)}") from None


def failure(error: BaseException, reply: dict[str, Any]) -> dict[str, Any]:
    """A plain call's reply, with the exception as its result, for the client's TaskError."""
    raised: BaseException | None = error.error if isinstance(error, errors.VerdictError) else error
    if isinstance(raised, MissingError):
        raised = raised.__cause__
    if raised is None or isinstance(raised, RefusedError | results.UnstorableError):
        return reply
    # Even an exit with 0 is a failure, since there is no result to give.
    return {"exit_code": 1, "error": errors.summary(raised), **reply, "result": _described(raised)}


def _described(error: BaseException) -> str:
    text = values.as_text(_EXCEPTIONS.write(_description(error, _MAX_GROUP_DEPTH)))
    if len(text) > results.MAX_RESULT_BYTES:
        return values.as_text(_EXCEPTIONS.write(_description(error, depth=0)))
    return text


def _description(error: BaseException, depth: int) -> dict[str, object]:
    builtin = next(kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
    description: dict[str, object] = {
        "type": errors.type_name(error),
        "builtin": builtin.__name__,
        "message": errors.message_of(error)[:_LONGEST_TEXT],
        "traceback": errors.traceback_of(error)[-_LONGEST_TEXT:],
    }
    if isinstance(error, BaseExceptionGroup):
        members = error.exceptions[:_MAX_GROUP_MEMBERS] if depth else ()
        return description | {
            "args": [error.message[:_LONGEST_TEXT]],
            "members": [_description(member, depth - 1) for member in members],
        }
    args = list(error.args)
    if isinstance(error, OSError) and error.filename is not None:
        args = [error.errno, error.strerror, error.filename, None, error.filename2]
    elif isinstance(error, UnicodeDecodeError | UnicodeEncodeError):
        args = [error.encoding, error.object[:_LONGEST_TEXT], error.start, error.end, error.reason]
    try:
        fits = len(values.as_text(_EXCEPTIONS.write(args))) < results.MAX_RESULT_BYTES / 4
    except Exception:
        fits = False
    return description | {"args": args if fits else [description["message"]]}


_EXCEPTIONS = values.Writer(repr)
