"""Parses a site's requests into typed, bounded values, so that no raw input is passed on.

Anything that no real worker would send raises `BreachError`. Bad values that a task could cause are
repaired instead, because a worker would repeat a refused report for ever.
"""

import json
from typing import Annotated, Any, NamedTuple, NoReturn

import orjson
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    StrictBool,
    StrictStr,
    TypeAdapter,
    ValidationError,
)

from sigmaq import limits
from sigmaq.model.fields import Digest, Name, Speed
from sigmaq_workers.protocol import wire
from sigmaq_workers.protocol.claims import MOST_PREFETCHED, Ahead, Claim, Hold
from sigmaq_workers.protocol.messages import (
    SERVED_PROTOCOLS,
    Cause,
    Ending,
    EndState,
    Hello,
    Outcome,
    Progress,
    Start,
)

_MOST_WORKER_MACHINES = 1_024
_MOST_WORKER_SPEEDS = 16  # a claim walks the order once for each
LONGEST_RESULT = 2**20
LONGEST_OUTPUT = 66 * 1024  # characters of one stream, with the note of what was left out
_LONGEST_ERROR = 8 * 1024
_MOST_ITEMS = 200_000
_HIGHEST_GRADE = 7
_LATEST_TIME = 1e11


class BreachError(Exception):
    """The site has sent what no worker would."""


class Request(NamedTuple):
    operation: str
    worker: str  # the site's own name for it
    arguments: tuple[Any, ...]


def _whole(most: int, least: int = 0) -> Any:
    return Annotated[int, Field(strict=True, ge=least, le=most)]


def _clamped(least: float, most: float) -> Any:
    clamp = AfterValidator(lambda value: min(max(value, least), most))
    return Annotated[float, Field(strict=True, allow_inf_nan=False), clamp]


def _cut(longest: int) -> Any:
    return Annotated[StrictStr, AfterValidator(lambda text: text[:longest])]


def _text(pattern: str, longest: int) -> Any:
    return Annotated[StrictStr, Field(max_length=longest, pattern=pattern)]


def _list(item: Any, most: int = _MOST_ITEMS, least: int = 0) -> Any:
    return Annotated[list[item], Field(min_length=least, max_length=most, fail_fast=True)]


def _row(*items: Any) -> Any:
    return tuple[items]  # type: ignore[valid-type]


def _record(kind: Any, **fields: Any) -> Any:
    """Return a type that validates a list as the named tuple `kind`.

    Every field must be given bounds here, or the coordinator does not start.
    """
    assert tuple(fields) == kind._fields, f"{kind.__name__} has the fields {kind._fields}"
    return Annotated[_row(*fields.values()), AfterValidator(kind._make)]


def _distinct(machines: list[int]) -> list[int]:
    if len(set(machines)) < len(machines):
        raise ValueError("a machine is named twice")
    return machines


def _of_one_worker(speeds: list[float]) -> list[float]:
    if len(speeds) > _MOST_WORKER_MACHINES or len(set(speeds)) > _MOST_WORKER_SPEEDS:
        raise BreachError(
            f"through the gateway a worker may have {_MOST_WORKER_MACHINES:,} machines, of "
            f"{_MOST_WORKER_SPEEDS} different speeds: share them between several workers"
        )
    return speeds


def _not_json(_: str) -> NoReturn:
    raise ValueError


_RESULTS = json.JSONDecoder(parse_constant=_not_json)


def _with_sound_result(ending: Ending) -> Ending:
    """Turn an ending into a failure unless its result is one JSON value of allowed size.

    A result is later embedded unchanged among other sites' results, which bad JSON would corrupt.
    """
    try:
        if ending.result is not None:
            _RESULTS.decode(ending.result if len(ending.result) <= LONGEST_RESULT else "")
    except (ValueError, RecursionError):
        why = f"its result is not JSON of at most {LONGEST_RESULT:,} bytes"
        return Ending("failed", error=why, stdout=ending.stdout, stderr=ending.stderr)
    return ending


def _with_conversion(ending: object) -> object:
    """The workers of earlier releases send an ending without `conversion`, its last field."""
    if isinstance(ending, list | tuple) and len(ending) == Ending._fields.index("conversion"):
        return [*ending, None]
    return ending


_Number = _whole(2**53)  # Lua counts exactly up to here
_Seconds = _clamped(0.0, limits.MAX_SECONDS)
_Time = _clamped(0.0, _LATEST_TIME)
_Memory = _whole(limits.MAX_MEMORY)
_Gpus = _whole(limits.MAX_GPUS)
_Output = _cut(LONGEST_OUTPUT)
_Machine = _whole(2**31 - 1)
_Machines: Any = Annotated[_list(_Machine, _MOST_WORKER_MACHINES), AfterValidator(_distinct)]
_KEY = {"subjob": _Number, "task": _whole(limits.MAX_TASKS), "attempt": _whole(2**30, least=1)}

_Hello = _record(
    Hello,
    id=StrictStr,  # `RequestHandler.beat` replaces the id, the cluster and the queue.
    name=Name,
    cluster=StrictStr,
    speeds=Annotated[_list(Speed, least=1), AfterValidator(_of_one_worker)],
    allows=_list(_text(r"^--allow-(commands|module (\*|[\w.]+))$", limits.MAX_NAME_LENGTH), 1_000),
    queue=StrictStr,
    admitted=StrictBool,
    beat=_Number,
    protocol=_whole(SERVED_PROTOCOLS[-1], least=SERVED_PROTOCOLS[0]),
    version=_text(r"^[\w.+!-]+$", 64) | None,
    memory=_Memory | None,
    gpus=_Gpus,
    lifetime=_Seconds | None,
)
_Start = _record(
    Start, **_KEY, machine=_Machine, at=_Time, others=Annotated[_Machines, AfterValidator(tuple)]
)
_Ending = _record(
    Ending,
    state=EndState,
    exit_code=_whole(2**31 - 1, least=-(2**31)) | None,
    error=_cut(_LONGEST_ERROR) | None,
    cause=Cause | None,
    result=StrictStr | None,
    stdout=_Output,
    stderr=_Output,
    retry_in=_Seconds | None,
    peak_memory=_clamped(0.0, limits.MAX_MEMORY) | None,
    cpu_seconds=_Seconds | None,
    conversion=_cut(_LONGEST_ERROR) | None,
)
_SoundEnding: Any = Annotated[
    _Ending, BeforeValidator(_with_conversion), AfterValidator(_with_sound_result)
]
_Outcome = _record(Outcome, start=_Start, at=_Time, ending=_SoundEnding)
_Outcomes = _list(Annotated[_Outcome, AfterValidator(Outcome.encoded)])
_Progress = _record(Progress, start=_Start, stdout=_Output, stderr=_Output)
_Hold = _record(
    Hold,
    machines=_Machines,
    grade=_whole(_HIGHEST_GRADE),
    since=_Time,
    seconds=_Seconds,
    memory=_Memory,
    gpus=_Gpus,
    user=_whole(10**14 - 1),  # Lua prints a larger one with an exponent
)
_Paces: Any = dict[_text(r"^[0-9]+$", 16), _Seconds]  # type: ignore[misc]
_Ahead = _record(
    Ahead,
    budget=_Seconds,
    spent=_Seconds,
    mark=_whole(2**53, least=-1),
    horizon=_Seconds,
    least=_Seconds,
    speed=Speed,
    paces=Annotated[_Paces, Field(max_length=10_000, fail_fast=True)],
)
_Claim = _record(
    Claim,
    ticket=_Number,
    ended=_Outcomes,
    started=_list(_Start, _MOST_WORKER_MACHINES),
    holds=_list(_Hold, _MOST_WORKER_MACHINES),
    returned=_list(_row(*_KEY.values())),
    changed=_Machines,
    away=_Machines,
    idle=_Machines,
    ahead=_Ahead | None,
    prefetched_count=_whole(MOST_PREFETCHED),
)
# These arguments follow the operation and the worker's id. Most lists begin with the epoch, and
# some go on with the number of the latest report.
_ARGUMENTS = {
    "beat": (_Number, _Number, _Hello),
    "leave": (),
    "claim": (_Number, _Number, _Claim),
    "announce": (_Number, _list(_Start)),
    "resend": (_Number, _Outcomes),
    "sync": (
        _Number,
        _Outcomes,
        _list(_Start, _MOST_WORKER_MACHINES),
        _list(_Hold, _MOST_WORKER_MACHINES),
    ),
    "show": (_Number, _Number, _list(_Progress, _MOST_WORKER_MACHINES), _Number),
    "piece": (_Number, Digest, _whole(2**20)),
}
_READERS: dict[str, TypeAdapter[Any]] = {
    operation: TypeAdapter(_row(_text(r"^[0-9a-f]*$", 64), *arguments))
    for operation, arguments in _ARGUMENTS.items()
}


def read_request(lane: wire.Lane, text: bytes) -> Request:
    try:
        given = orjson.loads(text)
    except ValueError:
        raise BreachError("a request is not JSON") from None
    match given:
        case [str(operation), *fields] if wire.LANES.get(operation) is lane:
            try:
                worker, *arguments = _READERS[operation].validate_python(fields)
            except ValidationError as error:
                raise BreachError(_finding(operation, error)) from None
            return Request(operation, worker, tuple(arguments))
    raise BreachError("a request names no operation of its lane")


def _finding(operation: str, error: ValidationError) -> str:
    """Describe the first validation error without quoting the input, which may be huge."""
    finding = error.errors(include_input=False)[0]
    place = [step for step in finding["loc"] if isinstance(step, int)]
    match operation, place:
        case "beat", [3, field, *_] if field < len(Hello._fields):
            return f"the worker's {Hello._fields[field]} cannot be accepted ({finding['msg']})"
    return f"its {operation} is malformed at {place} ({finding['msg']})"
