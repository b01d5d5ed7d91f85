"""One task. Docstrings and descriptions here are also the HTTP API's documentation."""

from hashlib import sha256
from typing import Annotated, Any, Self

from pydantic import ConfigDict, Field, Tag, model_validator
from pydantic.dataclasses import dataclass
from pydantic.json_schema import SkipJsonSchema

from sigmaq import limits
from sigmaq.model import fields
from sigmaq.model.base import explained, given, listed_as
from sigmaq.model.fields import Name, Seconds
from sigmaq.model.shapes import PLAIN, Shape
from sigmaq.model.validation import BRANCH, RuleError

_Command = (
    Annotated[fields.FilledText, Tag(BRANCH + "shell")]
    | Annotated[list[fields.Text], Field(min_length=1, fail_fast=True), Tag(BRANCH + "list")]
)
_NO_ARGUMENTS = {"args": {"maxItems": 0}, "kwargs": {"maxProperties": 0}}
_UNSET = {"type": "null"}
# The JSON schemas of the three forms of task: a call, a command, and a simulated duration.
_TASK_FORMS: list[Any] = [
    given("call", "string") | {"not": given("command", ["string", "array"])},
    {"allOf": [given("command", ["string", "array"])]}
    | {"properties": {"call": _UNSET, "executor": _UNSET, **_NO_ARGUMENTS}},
    {"allOf": [given("duration", ["number", "string"])]}
    | {
        "properties": dict.fromkeys(["command", "call", "cwd", "executor"], _UNSET)
        | {"env": {"maxProperties": 0}, **_NO_ARGUMENTS}
    },
]


# Task is a dataclass because there may be millions, and a BaseModel is three times as large.
@listed_as("tasks")
@explained
@dataclass(
    frozen=True,
    slots=True,
    kw_only=True,
    config=ConfigDict(extra="forbid", json_schema_extra={"anyOf": _TASK_FORMS}),
)
class Task:
    """One task, or `count` alike. With neither `command` nor `call` it is simulated."""

    duration: Seconds | None = Field(
        default=None, description="Estimated seconds on a machine of speed 1; learned if left out."
    )
    count: fields.Count = Field(default=1, description="How many such tasks there are.")
    kind: Name | None = Field(default=None, description="A label to learn durations under.")
    command: _Command | None = Field(
        default=None, description="A shell command, or a program and its arguments as a list."
    )
    call: fields.Call | None = Field(default=None, description="A Python `module:function`.")
    args: fields.Arguments = Field(default_factory=list, description="Arguments of `call`.")
    kwargs: fields.Keywords = Field(default_factory=dict, description="Keywords of `call`.")
    env: fields.Environment = Field(default_factory=dict, description="Environment variables.")
    cwd: fields.FilledText | None = Field(default=None, description="The directory to run in.")
    timeout: fields.Timeout | None = Field(
        default=None, description="Seconds after which an attempt is stopped and fails."
    )
    grace: Seconds | None = Field(
        default=None, description="Seconds from SIGTERM to SIGKILL when it is stopped; else 5."
    )
    retries: fields.Retries = Field(default=0, description="Further attempts after a failure.")
    inputs: fields.Inputs = Field(
        default_factory=dict, description="Jobs that must succeed first, and whose results it gets."
    )
    executor: fields.Sending | None = Field(
        default=None,
        description="Set by an executor, whose calls keep their values' types: `by-name`, or the "
        "digest of the parcel that holds the pickled function.",
    )
    cpus: fields.Machines | None = Field(
        default=None, description="How many machines of one worker it holds; else 1."
    )
    memory: fields.Memory | None = Field(
        default=None, description="MiB, or a size such as `8G`. It is killed if it uses more."
    )
    gpus: fields.Gpus = Field(default=0, description="How many of its worker's GPUs it holds.")

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        if self.call is not None:
            if self.command is not None:
                raise RuleError("has both command and call: keep one")
        elif self.args or self.kwargs:
            raise RuleError("needs a call to be passed to", "args" if self.args else "kwargs")
        elif self.executor:
            raise RuleError("needs a call", "executor")
        elif self.command is None:
            if self.env or self.cwd:
                raise RuleError("needs a command or a call", "env" if self.env else "cwd")
            if self.duration is None:
                raise RuleError("needs a command, a call or, to be simulated, a duration")
        elif isinstance(self.command, list) and not self.command[0]:
            raise RuleError("is empty, but must name the program", "command", 0)
        if self.inputs and (both := self.inputs.keys() & self.kwargs.keys()):
            raise RuleError("is in kwargs too: keep one", "inputs", min(both))
        if isinstance(self.command, str):
            _require_passable(self.command, "command")
        elif self.command:
            for index, argument in enumerate(self.command):
                _require_passable(argument, "command", index)
        for name, value in self.env.items():
            _require_passable(f"{name}={value}", "env", name)
        return self


def _require_passable(text: str, *place: str | int) -> None:
    """Refuse an argument or variable that has more bytes than Linux passes to a program.

    Only text that is not ASCII can exceed that while it is within the limit on characters.
    """
    if not text.isascii() and (size := len(text.encode())) > limits.MAX_STRING_BYTES:
        raise RuleError(
            f"takes {size:,} bytes, but Linux passes a program at most "
            f"{limits.MAX_STRING_BYTES:,} in one argument or variable: attach it with `files`",
            *place,
            too_large=True,
        )


# Most tasks are plain numbers, which the union's first member accepts without calling Python.
TaskEntry = Annotated[
    Annotated[SkipJsonSchema[fields.PlainSeconds], Tag(BRANCH + "number")]
    | Annotated[Task, Tag(BRANCH + "task")]
    | Annotated[Seconds, Tag(BRANCH + "time")],
    Field(union_mode="left_to_right"),
]


def shape_of(task: Task) -> Shape:
    if not (task.cpus or task.memory or task.gpus):
        return PLAIN
    return Shape(task.cpus or 1, task.memory or 0, task.gpus)


def history_label(task: Task) -> str | None:
    """The label under which the task's durations are learned: its kind, callable or command.

    A label that is longer than a name may be is cut and ends with a hash, so that a database can
    index it. A simulated task with no kind has no label.
    """
    command = " ".join(task.command) if isinstance(task.command, list) else task.command
    label = task.kind or task.call or command
    if label and len(label) > limits.MAX_NAME_LENGTH:
        digest = sha256(label.encode()).hexdigest()[:16]
        return label[: limits.MAX_NAME_LENGTH - len(digest)] + digest
    return label
