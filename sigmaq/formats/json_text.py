"""JSON, read strictly.

This uses the standard parser because orjson keeps the last of two equal keys and rounds large
integers, both without an error. NaN is accepted here, so that the model can refuse it with the name
of its job.
"""

import json
from collections.abc import Iterator
from typing import Any

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.model.validation import FieldError, Place
from sigmaq.text.wording import quote

_CHUNK = 2**20


def read_json(text: str) -> object:
    """Parse JSON.

    Raises InputError for bad syntax, a repeated key or a document over the limits.
    """
    if len(text) > limits.MAX_VALUES and _has_too_many_values(text):
        raise too_many_values()
    try:
        try:
            return _DECODER.decode(text)
        except _RepeatedKey:
            pass
        *place, key = next(_repeats(json.loads(text, object_pairs_hook=tuple), ()))
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, column {error.colno}: invalid JSON: {_describe(error)}"
        ) from None
    except RecursionError:
        raise too_deep() from None
    except InputError:
        raise
    except ValueError:
        raise InputError("a number has thousands of digits, which is too many") from None
    raise FieldError.at((*place, key), f"the key {quote(key)} is repeated: keep one")


def too_many_values() -> TooLargeError:
    return TooLargeError(f"the workload has over {limits.MAX_VALUES:,} values: split it")


def too_many_keys() -> TooLargeError:
    return TooLargeError(f"an object has over {limits.MAX_KEYS:,} keys")


def too_deep() -> TooLargeError:
    return TooLargeError(f"lists and objects are nested over {limits.MAX_DEPTH} deep")


class _RepeatedKey(Exception):
    """An object repeats a key. The parser cannot say where, so a slower second pass finds it."""


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(pairs) > limits.MAX_KEYS:
        raise too_many_keys()
    members = dict(pairs)
    if len(members) < len(pairs):
        raise _RepeatedKey
    return members


def _repeats(node: Any, place: Place) -> Iterator[Place]:
    """The places of repeated keys, in a document whose objects are tuples of pairs."""
    seen = set()
    for step, value in node if isinstance(node, tuple) else enumerate(node):
        if step in seen:
            yield (*place, step)
        if isinstance(step, str):
            seen.add(step)
        if isinstance(value, list | tuple):
            yield from _repeats(value, (*place, step))


_DECODER = json.JSONDecoder(object_pairs_hook=_unique)


def _has_too_many_values(text: str) -> bool:
    """Whether the text has more values than the limit, not counting marks inside strings.

    Values are counted before parsing, since the three bytes of `[],` become seventy in memory.
    """
    if _openings(text) <= limits.MAX_VALUES:
        return False
    count, in_string, start = 0, False, 0
    while start < len(text) and count <= limits.MAX_VALUES:
        chunk = text[start : start + _CHUNK].replace("\\\\", "").replace('\\"', "")
        # If the chunk ends with a backslash, the character that it escapes is skipped.
        start += _CHUNK + chunk.endswith("\\")
        pieces = chunk.split('"')
        count += _openings("".join(pieces[in_string::2]))
        in_string ^= len(pieces) % 2 == 0
    return count > limits.MAX_VALUES


def _openings(text: str) -> int:
    """Estimate the number of values by counting commas and opening brackets.

    Every value but the outermost, or else its key, follows one of these marks.
    """
    return text.count(",") + text.count("[") + text.count("{")


def _describe(error: json.JSONDecodeError) -> str:
    """Explain a syntax error, with advice for the common mistakes."""
    before, after = error.doc[: error.pos].rstrip()[-1:], error.doc[error.pos : error.pos + 20]
    if not after:
        return "it ends too soon"
    if "trailing comma" in error.msg or (before == "," and after[0] in "]}"):
        return "remove the comma before the closing bracket"
    if after.startswith(("//", "/*", "#")):
        return "JSON has no comments: remove it, or use YAML"
    if after[0] in "'‘’“”":
        return f'text must be in straight double quotes ("), not {after[0]}'
    message = error.msg.removesuffix(" at")
    return f"{message[0].lower()}{message[1:]} at {quote(after)}"
