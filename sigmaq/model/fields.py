"""The kinds of value in a workload, each with its rule and its JSON schema.

Rules are pydantic constraints wherever possible, because those run without calling Python.
"""

import math
from datetime import timedelta
from numbers import Integral, Real
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, Tag, WithJsonSchema

from sigmaq import limits
from sigmaq.model.validation import BRANCH, RuleError
from sigmaq.parcels import BY_NAME, DIGEST_PATTERN
from sigmaq.text.memory import MEMORY_PATTERN, MEMORY_RULE, read_memory
from sigmaq.text.seconds import TIME_PATTERN, read_seconds
from sigmaq.text.wording import quote

_CONTROL = r"\x00-\x1f\x7f-\x9f"
_NAME = rf"^ *[^ {_CONTROL}][^{_CONTROL}]*$"
_TEXT = r"^[^\x00]*$"
_VARIABLE = r"^[A-Za-z_][A-Za-z0-9_]*$"
# A Python identifier, loosely: any character from U+00A1 on counts as a letter.
_WORD = r"[^\x00-\x40\x5b-\x5e\x60\x7b-\xa0][^\x00-\x2f\x3a-\x40\x5b-\x5e\x60\x7b-\xa0]*"
_CALL = rf"^{_WORD}(\.{_WORD})*:{_WORD}(\.{_WORD})*$"
_SENDING = rf"^({BY_NAME}|{DIGEST_PATTERN[1:-1]})$"

# What an error message says when a value does not match each pattern.
PATTERN_RULES = {
    _NAME: "must not be blank or hold control characters",
    _TEXT: "must not hold a NUL character",
    _VARIABLE: "a variable's name must be letters, digits and _, and not start with a digit",
    _CALL: "must be module:function, such as reports.build:shard",
    DIGEST_PATTERN: "must be sha256: and 64 lower-case hex digits",
    _SENDING: f"must be {BY_NAME} or a parcel's digest: leave it to `client.executor()`",
}


def _as_seconds(value: object) -> object:
    if isinstance(value, str):
        return read_seconds(value)
    return value.total_seconds() if isinstance(value, timedelta) else value


def _as_integer(value: object) -> object:
    """Convert 3.0, which JSON does not tell from 3, and numpy's integers to `int`.

    Any other value is returned unchanged, for the field's own rule to judge.
    """
    if isinstance(value, int):
        return value
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    return int(value) if isinstance(value, Integral) else value


def _as_memory(value: object) -> object:
    if isinstance(value, bool) or not isinstance(value, str | Real):
        raise ValueError(MEMORY_RULE)
    if value == 0:
        raise ValueError("must be at least 1M: for no limit, leave it out")
    return read_memory(value)  # type: ignore[arg-type]


def _as_gpus(value: object) -> object:
    if isinstance(value, list | tuple) or (isinstance(value, str) and not value.isdecimal()):
        raise ValueError("must be a count, such as 2: only a worker's --gpus names devices")
    return _as_integer(value)


def _number(**bounds: Any) -> Any:
    return Field(strict=True, allow_inf_nan=False, **bounds)


def _integer(least: int, most: int) -> Any:
    return Field(strict=True, ge=least, le=most)


def _text(pattern: str, longest: int, shortest: int = 1) -> Any:
    return Field(strict=True, min_length=shortest, max_length=longest, pattern=pattern)


def _time_schema(**least: float) -> WithJsonSchema:
    number = {"type": "number", **least, "maximum": limits.MAX_SECONDS}
    text = {"type": "string", "minLength": 1, "pattern": TIME_PATTERN, "examples": ["90s", "1h30m"]}
    return WithJsonSchema({"anyOf": [number, text]})


def _plain_json(value: Any, path: tuple[str | int, ...] = ()) -> Any:
    """Copy `value`, or raise RuleError if it could not pass unchanged through JSON and SQL."""
    if isinstance(value, list | tuple | dict) and len(path) >= limits.MAX_ARGUMENT_DEPTH:
        raise RuleError(f"is nested over {limits.MAX_ARGUMENT_DEPTH} deep", too_large=True)
    if isinstance(value, list | tuple):
        return [_plain_json(item, (*path, index)) for index, item in enumerate(value)]
    if isinstance(value, dict):
        for key in value:
            if rule := _broken_rule(key) if isinstance(key, str) else "must be text":
                raise RuleError(f"has the key {quote(key)}, which {rule}", *path)
        return {key: _plain_json(item, (*path, key)) for key, item in value.items()}
    if rule := _broken_rule(value):
        raise RuleError(f"is {quote(value)}, but {rule}", *path)
    # orjson refuses subclasses of float, such as numpy's, so they become plain floats.
    return float(value) if isinstance(value, float) else value


def _broken_rule(value: object) -> str | None:
    """The rule that a scalar argument breaks, or None if it breaks none."""
    if isinstance(value, str):
        if not value.isascii() and any("\ud800" <= char <= "\udfff" for char in value):
            return "must not hold half of a surrogate pair"
        return PATTERN_RULES[_TEXT] if "\0" in value else None
    if isinstance(value, float):
        return None if math.isfinite(value) else "must be finite"
    if isinstance(value, int):
        return None if -(2**63) <= value < 2**63 else "must fit in 64 bits: pass it as text"
    return None if value is None else "must be JSON: text, a number, a list, an object or null"


def _plain_arguments(value: Any) -> Any:
    return _plain_json(value)


PlainSeconds = Annotated[float, _number(ge=0, le=limits.MAX_SECONDS)]
Seconds = Annotated[PlainSeconds, BeforeValidator(_as_seconds), _time_schema(minimum=0)]
Timeout = Annotated[
    float,
    _number(gt=0, le=limits.MAX_SECONDS),
    BeforeValidator(_as_seconds),
    _time_schema(exclusiveMinimum=0),
]
Weight = Annotated[float, _number(ge=0, le=limits.MAX_WEIGHT)]
Speed = Annotated[float, _number(ge=limits.MIN_SPEED, le=limits.MAX_SPEED)]

Count = Annotated[int, _integer(1, limits.MAX_TASKS), BeforeValidator(_as_integer)]
Machines = Annotated[int, _integer(1, limits.MAX_MACHINES), BeforeValidator(_as_integer)]
Gpus = Annotated[int, _integer(0, limits.MAX_GPUS), BeforeValidator(_as_gpus)]
Memory = Annotated[
    int,
    _integer(1, limits.MAX_MEMORY),
    BeforeValidator(_as_memory),
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "number", "minimum": 1, "maximum": limits.MAX_MEMORY},
                {"type": "string", "pattern": MEMORY_PATTERN, "examples": ["512M", "8G"]},
            ]
        }
    ),
]
Retries = Annotated[int, _integer(0, limits.MAX_RETRIES), BeforeValidator(_as_integer)]

Name = Annotated[str, _text(_NAME, limits.MAX_NAME_LENGTH)]
Text = Annotated[str, _text(_TEXT, limits.MAX_TEXT_LENGTH, shortest=0)]
FilledText = Annotated[str, _text(_TEXT, limits.MAX_TEXT_LENGTH)]
Call = Annotated[str, _text(_CALL, limits.MAX_NAME_LENGTH)]
Digest = Annotated[str, _text(DIGEST_PATTERN, limits.MAX_NAME_LENGTH)]
# How an executor's function reaches a worker: by name, or pickled in the parcel with this digest.
Sending = Annotated[str, _text(_SENDING, limits.MAX_NAME_LENGTH)]
# A job's name in the same workload, or the id of an earlier job.
Parent = (
    Annotated[Name, Tag(BRANCH + "name")]
    | Annotated[int, _integer(1, 2**63 - 1), BeforeValidator(_as_integer), Tag(BRANCH + "id")]
)
_InputName = Annotated[str, _text(_VARIABLE, limits.MAX_INPUT_NAME_LENGTH)]
_BY_VARIABLE = Field(fail_fast=True, json_schema_extra={"additionalProperties": False})
Environment = Annotated[
    dict[Annotated[str, _text(_VARIABLE, limits.MAX_NAME_LENGTH)], Text], _BY_VARIABLE
]
Inputs = Annotated[dict[_InputName, Parent], _BY_VARIABLE]
Arguments = Annotated[list[Any], AfterValidator(_plain_arguments)]
Keywords = Annotated[dict[str, Any], BeforeValidator(_plain_arguments)]
