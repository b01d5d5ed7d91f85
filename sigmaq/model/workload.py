"""What users describe: clusters, and jobs with a subjob of tasks at each.

Docstrings and descriptions here are also the HTTP API's documentation.
"""

from collections.abc import Collection, Sequence
from functools import wraps
from hashlib import sha256
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, StrictBool, Tag, ValidationError, model_validator
from pydantic.dataclasses import dataclass
from pydantic.json_schema import SkipJsonSchema

from sigmaq import limits
from sigmaq.errors import InputError
from sigmaq.model import fields
from sigmaq.model.dependencies import check_dependencies
from sigmaq.model.fields import Name, Seconds
from sigmaq.model.validation import BRANCH, RuleError, explain
from sigmaq.text.wording import quote, suggest

_T = TypeVar("_T")


def _entries(description: str, most: int, least: int = 1, **options: Any) -> Any:
    # Without fail_fast, a million bad entries would be a million findings.
    return Field(
        description=description, min_length=least, max_length=most, fail_fast=True, **options
    )


def _optional(description: str, most: int) -> Any:
    return _entries(description, most, least=0, default_factory=list)


def _explained(model: type[_T]) -> type[_T]:
    """Make a model's constructor raise InputError."""
    construct = model.__init__

    @wraps(construct)  # which also keeps pydantic from calling this for nested models
    def __init__(self: _T, /, **data: Any) -> None:
        try:
            construct(self, **data)
        except ValidationError as error:
            raise _explain(error, type(self), data) from None

    model.__init__ = __init__  # type: ignore[method-assign, assignment]
    return model


@_explained
class _Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    def to_dict(self) -> dict[str, Any]:
        """Plain data in the file format, with defaults left out."""
        return self.model_dump(exclude_defaults=True)


def _given(key: str, kind: str | list[str]) -> dict[str, Any]:
    """The JSON schema of an object in which `key` is present and not null."""
    return {"required": [key], "properties": {key: {"type": kind}}}


_Command = (
    Annotated[fields.FilledText, Tag(BRANCH + "shell")]
    | Annotated[list[fields.Text], Field(min_length=1, fail_fast=True), Tag(BRANCH + "list")]
)
_NO_ARGUMENTS = {"args": {"maxItems": 0}, "kwargs": {"maxProperties": 0}}
_UNSET = {"type": "null"}
_TASK_FORMS: list[Any] = [
    _given("call", "string") | {"not": _given("command", ["string", "array"])},
    {"allOf": [_given("command", ["string", "array"])]}
    | {"properties": {"call": _UNSET, "executor": _UNSET, **_NO_ARGUMENTS}},
    {"allOf": [_given("duration", ["number", "string"])]}
    | {
        "properties": dict.fromkeys(["command", "call", "cwd", "executor"], _UNSET)
        | {"env": {"maxProperties": 0}, **_NO_ARGUMENTS}
    },
]


# Not a BaseModel, whose instances are three times as large: there may be millions of tasks.
@_explained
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
        return self


# Most tasks are plain numbers, which the first member takes without a call into Python.
_TaskEntry = Annotated[
    Annotated[SkipJsonSchema[fields.PlainSeconds], Tag(BRANCH + "number")]
    | Annotated[Task, Tag(BRANCH + "task")]
    | Annotated[Seconds, Tag(BRANCH + "time")],
    Field(union_mode="left_to_right"),
]


class Subjob(_Model):
    """A job's tasks at one cluster. A bare number is a simulated task of that duration."""

    cluster: Name = Field(description="The cluster that runs these tasks.")
    release: Seconds = Field(
        default=0.0, description="Seconds after submission before which these tasks do not start."
    )
    tasks: list[_TaskEntry] = _entries("Tasks, which may run in any order.", limits.MAX_TASKS)

    @property
    def task_count(self) -> int:
        return sum([1 if isinstance(task, float) else task.count for task in self.tasks])

    def durations(self) -> list[float | None]:
        """Each task's stated duration, by task index."""
        stated: list[float | None] = []
        for task in self.tasks:
            stated += [task] if isinstance(task, float) else [task.duration] * task.count
        return stated

    def kinds(self) -> list[str | None]:
        """The label under which each task's history is kept, by task index."""
        labels: list[str | None] = []
        for task in self.tasks:
            labels += [None] if isinstance(task, float) else [history_label(task)] * task.count
        return labels


def history_label(task: Task) -> str | None:
    """The task's kind, callable or command, no longer than a name so that it can be indexed."""
    command = " ".join(task.command) if isinstance(task.command, list) else task.command
    label = task.kind or task.call or command
    if label and len(label) > limits.MAX_NAME_LENGTH:
        digest = sha256(label.encode()).hexdigest()[:16]
        return label[: limits.MAX_NAME_LENGTH - len(digest)] + digest
    return label


class Job(_Model):
    """Work that is done when its slowest subjob is."""

    name: Name = Field(description="Free text, unique within the workload.")
    weight: fields.Weight = Field(default=1.0, description="What each second of waiting costs.")
    release: Seconds = Field(
        default=0.0, description="Seconds after submission before which the job does not start."
    )
    due: Seconds | None = Field(
        default=None, description="Seconds after submission; finishing sooner gains nothing."
    )
    fail_fast: StrictBool = Field(
        default=False, description="Whether a task's final failure cancels the job's other tasks."
    )
    subjobs: list[Subjob] = _entries("One for each cluster that is used.", limits.MAX_CLUSTERS)
    after: list[fields.Parent] = _optional(
        "Jobs that must succeed first: names in this workload, or ids.", limits.MAX_JOBS
    )
    after_any: list[fields.Parent] = _optional(
        "Jobs that must have ended first, however they ended.", limits.MAX_JOBS
    )
    files: list[fields.FilledText] = _optional(
        "Files and folders that the client sends along. In a request, the digest of their parcel.",
        limits.MAX_ATTACHED_FILES,
    )

    def parents(self) -> dict[str | int, bool]:
        """Each job that this one waits for, and whether that one must succeed."""
        found = dict.fromkeys(self.after_any, False) | dict.fromkeys(self.after, True)
        for subjob in self.subjobs:
            for task in subjob.tasks:
                if not isinstance(task, float) and task.inputs:
                    found |= dict.fromkeys(task.inputs.values(), True)
        return found

    @model_validator(mode="after")
    def _has_one_subjob_a_cluster(self) -> Self:
        clusters = [subjob.cluster for subjob in self.subjobs]
        _refuse_repeats(clusters, "subjobs", "cluster", "put their tasks in one subjob")
        return self


class Cluster(_Model):
    """A site, with either `machines` of speed 1 or one speed for each machine."""

    model_config = ConfigDict(
        json_schema_extra={"oneOf": [_given("machines", "integer"), _given("speeds", "array")]}
    )

    name: Name = Field(description="Free text, unique within the workload.")
    machines: fields.Machines | None = Field(
        default=None, description="How many tasks can run at once, each at speed 1."
    )
    speeds: list[fields.Speed] | None = _entries(
        "Each machine's speed: a task lasts duration ÷ speed.", limits.MAX_MACHINES, default=None
    )

    @property
    def machine_speeds(self) -> list[float]:
        return self.speeds or [1.0] * (self.machines or 0)

    @model_validator(mode="after")
    def _has_machines_or_speeds(self) -> Self:
        if self.machines and self.speeds:
            raise RuleError("has both machines and speeds: keep one")
        if not (self.machines or self.speeds):
            raise RuleError("needs machines, such as 8, or speeds, such as [2, 1, 1]")
        return self


class Workload(_Model):
    """Jobs, and the clusters that they run on."""

    clusters: list[Cluster] = _optional(
        "Clusters that the coordinator does not know yet.", limits.MAX_CLUSTERS
    )
    jobs: list[Job] = _entries("Jobs, accepted all together or not at all.", limits.MAX_JOBS)

    def require_clusters(self, known: Collection[str] = ()) -> None:
        """Raise InputError if a subjob's cluster is neither declared here nor in `known`."""
        names = dict.fromkeys([*(cluster.name for cluster in self.clusters), *known])
        for j, job in enumerate(self.jobs):
            for s, subjob in enumerate(job.subjobs):
                if subjob.cluster not in names:
                    hint = suggest(subjob.cluster, names) if names else "none is declared."
                    raise InputError(
                        f"job {quote(job.name)}: unknown cluster {quote(subjob.cluster)} "
                        f"(at jobs[{j}].subjobs[{s}].cluster): {hint}\n"
                        "Declare a new cluster under `clusters`, or with --cluster NAME=MACHINES."
                    )

    @model_validator(mode="after")
    def _has_unique_names(self) -> Self:
        _refuse_repeats([c.name for c in self.clusters], "clusters", "name", "declare it once")
        _refuse_repeats([job.name for job in self.jobs], "jobs", "name", "rename one")
        return self

    @model_validator(mode="after")
    def _can_run_in_some_order(self) -> Self:
        check_dependencies(self.jobs)
        return self

    @model_validator(mode="after")
    def _is_within_limits(self) -> Self:
        tasks = sum([subjob.task_count for job in self.jobs for subjob in job.subjobs])
        _refuse_over(tasks, limits.MAX_TASKS, "tasks")
        machines = sum([c.machines or len(c.machine_speeds) for c in self.clusters])
        _refuse_over(machines, limits.MAX_TOTAL_MACHINES, "machines")
        return self


def _refuse_over(total: int, limit: int, things: str) -> None:
    if total > limit:
        raise RuleError(f"has {total:,} {things}, over the limit of {limit:,}", too_large=True)


def _refuse_repeats(names: Sequence[str], entries: str, field: str, way_out: str) -> None:
    if len(set(names)) < len(names):
        first: dict[str, int] = {}
        for index, name in enumerate(names):
            if first.setdefault(name, index) != index:
                repeat = f"repeats that of {entries}[{first[name]}]: {way_out}"
                raise RuleError(repeat, entries, index, field)


_MODELS: dict[str, Any] = {
    "workloads": Workload,
    "clusters": Cluster,
    "jobs": Job,
    "subjobs": Subjob,
    "tasks": Task,
}
_M = TypeVar("_M", bound=_Model)


def validate(model: type[_M], data: object) -> _M:
    """Build a model from plain data, or raise InputError."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise _explain(error, model, data) from None


def _explain(error: ValidationError, model: type, data: object) -> InputError:
    root = next(entries for entries, kind in _MODELS.items() if issubclass(model, kind))
    keys = {entries: kind.__pydantic_fields__ for entries, kind in _MODELS.items()}
    return explain(error, data, root, keys, fields.PATTERN_RULES)
