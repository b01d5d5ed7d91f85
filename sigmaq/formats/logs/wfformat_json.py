"""WfCommons' WfFormat, from 1.0 to 1.5, as workflows whose tasks know their parents."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.formats.logs.json_stream import JsonStream
from sigmaq.formats.logs.log import Log
from sigmaq.formats.logs.numbers import number
from sigmaq.text.wording import quote

_WORKFLOW = re.compile(r'"workflow"\s*:\s*\{')
_WFFORMAT_KEYS = re.compile(r'"(schemaVersion|specification|makespan\w*|parents|children)"\s*:')
_SECTIONS = ("workflow", "specification", "execution")
_LISTS = ("tasks", "jobs", "machines", "files")
# These members are large and unused, so they are dropped while the file is read.
_BULKY = ("files", "inputFiles", "outputFiles", "command", "arguments")
# Removing this serial number from a task's name, as in `align_ID007`, leaves the task's kind.
_SERIAL = re.compile(r"[_ -](ID)?[0-9]+$")


@dataclass(kw_only=True, slots=True)
class Step:
    """What WfFormat calls a task."""

    name: str
    kind: str
    seconds: float | None = None
    cores: int = 1
    host: str | None = None
    parents: dict[str, None] = field(default_factory=dict)  # a set that keeps its order


class Workflow(NamedTuple):
    name: str
    steps: dict[str, Step]
    cores: dict[str, int | None]  # by host


class _Entry(NamedTuple):
    """An object from a JSON list, with the line on which it starts."""

    line: int
    members: dict[str, Any]


def looks_like_wfformat(head: list[str]) -> bool:
    text = "\n".join(head)
    return bool(_WORKFLOW.search(text) and _WFFORMAT_KEYS.search(text))


def workflows(log: Log) -> Iterator[Workflow]:
    """Yield a workflow for each JSON document, whether they follow one another or form a list."""
    stream = JsonStream(log.pieces)
    while start := stream.peek():
        for _ in stream.entries("[]") if start == "[" else [None]:
            line = stream.line
            document = _section(stream)
            log.line_number = line
            with log.located():
                yield _workflow(document, log)


def _section(stream: JsonStream, depth: int = 0) -> dict[str, Any]:
    """Read the next object's members.

    Most of a large file describes data files, and those entries are dropped as they are read.
    """
    members: dict[str, Any] = {}
    for _ in stream.entries("{}"):
        key = str(stream.value())
        stream.expect(":")
        if key in members:
            raise InputError(f"line {stream.line}: the key {quote(key)} is repeated: keep one")
        if key in _SECTIONS and stream.peek() == "{" and depth < 2:
            members[key] = _section(stream, depth + 1)
        elif key in _LISTS and stream.peek() == "[" and depth:
            members[key] = _entries(stream, key)
        else:
            members[key] = stream.value()
    return members


def _entries(stream: JsonStream, key: str) -> list[_Entry]:
    entries = []
    for _ in stream.entries("[]"):
        line = stream.line
        value = stream.value()
        if key in _BULKY:
            continue
        if not isinstance(value, dict):
            raise InputError(f"line {line}: one of the {key} is {quote(value)}, not an object")
        entries.append(_Entry(line, {k: v for k, v in value.items() if k not in _BULKY}))
        if len(entries) > limits.MAX_JOBS:
            raise TooLargeError(f"line {line}: past the limit of {limits.MAX_JOBS:,} {key}")
    return entries


def _workflow(document: dict[str, Any], log: Log) -> Workflow:
    """Build a workflow from a document of any version.

    Since 1.5, a task is identified by its id, and its run is described under `execution`. Before
    1.5, a task is identified by its name, if names are unique.
    """
    workflow = _member(document, "workflow", dict)
    specification = _member(workflow, "specification", dict)
    execution = _member(workflow, "execution", dict) or workflow
    tasks = _member(specification or workflow, "tasks", list) or _member(workflow, "jobs", list)
    if not tasks:
        raise ValueError(
            "it has no tasks under workflow.specification.tasks, workflow.tasks or workflow.jobs"
        )
    has_own_names = len({str(task.members.get("name")) for task in tasks}) == len(tasks)
    graph = _Graph(log, key="name" if has_own_names and not specification else "id")
    steps = [graph.add(task) for task in _each(tasks, log)]
    for step, task in zip(steps, _each(tasks, log), strict=True):
        graph.link(step, task)
        _apply_run(step, task)
    if specification:
        graph.add_runs(_member(execution, "tasks", list))
    cores = dict(map(_host, _each(_member(execution, "machines", list), log)))
    return Workflow(str(document.get("name") or "workflow"), graph.steps, cores)


class _Graph:
    """A workflow's steps and dependencies. `key` is "id" or "name", whichever identifies a task."""

    def __init__(self, log: Log, key: str) -> None:
        self.steps: dict[str, Step] = {}
        self._log = log
        self._keys = (key, "name" if key == "id" else "id")
        # Some writers refer to a task by its name where its id is expected, or the reverse.
        self._by_other_key: dict[str, list[Step]] = {}

    def add(self, task: dict[str, Any]) -> Step:
        keys = [_text(task[key], key) for key in self._keys if task.get(key) not in (None, "")]
        if not keys:
            raise ValueError("a task has neither an id nor a name")
        name = keys[0]
        if name in self.steps:
            raise ValueError(f"the task {quote(name)} is repeated: give each its own id")
        kind = task.get("category") or _SERIAL.sub("", str(task.get("name") or name))
        step = self.steps[name] = Step(name=name, kind=str(kind))
        self._by_other_key.setdefault(keys[-1], []).append(step)
        return step

    def link(self, step: Step, task: dict[str, Any]) -> None:
        """Record the task's parents and children. A dependency holds if either task states it."""
        for reference in _member(task, "parents", list):
            if parent := self._find(reference, f"a parent of {quote(step.name)}"):
                step.parents[parent.name] = None
        for reference in _member(task, "children", list):
            if child := self._find(reference, f"a child of {quote(step.name)}"):
                child.parents[step.name] = None

    def add_runs(self, runs: list[_Entry]) -> None:
        """Give steps the runtimes, cores and hosts that the `execution` section lists."""
        described = set()
        for run in _each(runs, self._log):
            if step := self._find(run.get("id", run.get("name")), "an executed task"):
                if step.name in described:
                    raise ValueError(f"the task {quote(step.name)} is executed twice: keep one")
                described.add(step.name)
                _apply_run(step, run)

    def _find(self, reference: object, role: str) -> Step | None:
        """The step that `reference` names. With --skip-malformed, a missing one gives None."""
        name = _text(reference, role)
        found = [self.steps[name]] if name in self.steps else self._by_other_key.get(name, [])
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"{role} is {quote(name)}, which several tasks are: use an id")
        if not self._log.options.skip_malformed:
            raise ValueError(
                f"{role} is {quote(name)}, but there is no such task "
                "(--skip-malformed leaves such references out)"
            )
        self._log.note_row("left out a reference to a task that is not there, such as {}", name)
        return None


def _each(entries: list[_Entry], log: Log) -> Iterator[dict[str, Any]]:
    """Yield each entry's members, and set the log's line number to the entry's for errors."""
    for entry in entries:
        log.line_number = entry.line
        yield entry.members


def _apply_run(step: Step, run: dict[str, Any]) -> None:
    """Copy to `step` whichever of the runtime, cores and host `run` states."""
    seconds = _amount(run, ("runtimeInSeconds", "runtime"), limits.MAX_SECONDS)
    step.seconds = step.seconds if seconds is None else seconds
    step.cores = math.ceil(_amount(run, ("coreCount", "cores"), limits.MAX_MACHINES) or step.cores)
    hosts = _member(run, "machines", list) or [run.get("machine")]
    step.host = _text(hosts[0], "a machine") if hosts[0] else step.host


def _host(machine: dict[str, Any]) -> tuple[str, int | None]:
    """A machine's name, and its number of cores if that is stated."""
    cores = _amount(_member(machine, "cpu", dict), ("coreCount", "count"), limits.MAX_MACHINES)
    return _text(machine.get("nodeName"), "nodeName"), math.ceil(cores) if cores else None


def _amount(members: dict[str, Any], keys: tuple[str, ...], most: float) -> float | None:
    """The number under the first of `keys` that has a value, or None."""
    for key in keys:
        if members.get(key) not in (None, ""):
            return number(str(members[key]), key, most=most)
    return None


def _member(members: dict[str, Any], key: str, kind: type) -> Any:
    """The list or object under `key`, or an empty one if it is missing."""
    value = members.get(key)
    if value is not None and not isinstance(value, kind):
        wanted = "a list" if kind is list else "an object"
        raise ValueError(f"{key} is {quote(value)}, but must be {wanted}")
    return value or kind()


def _text(value: object, what: str) -> str:
    if type(value) not in (str, int):
        raise ValueError(f"{what} is {quote(value)}, but must be text")
    return str(value)
