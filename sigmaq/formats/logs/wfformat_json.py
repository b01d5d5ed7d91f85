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
_ITS_KEYS = re.compile(r'"(schemaVersion|specification|makespan\w*|parents|children)"\s*:')
_SECTIONS = ("workflow", "specification", "execution")
_LISTS = ("tasks", "jobs", "machines", "files")
_BULKY = ("files", "inputFiles", "outputFiles", "command", "arguments")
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
    line: int
    members: dict[str, Any]


def looks_like_wfformat(head: list[str]) -> bool:
    text = "\n".join(head)
    return bool(_WORKFLOW.search(text) and _ITS_KEYS.search(text))


def workflows(log: Log) -> Iterator[Workflow]:
    """Those of each document in turn, or of a list of documents."""
    stream = JsonStream(log.pieces)
    while start := stream.peek():
        for _ in stream.entries("[]") if start == "[" else [None]:
            line = stream.line
            document = _section(stream)
            log.line_number = line
            with log.located():
                yield _workflow(document, log)


def _section(stream: JsonStream, depth: int = 0) -> dict[str, Any]:
    """An object's members. Most of a large file is about data files, which are let go at once."""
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
    """Since 1.5 a task has an id, and its run is described apart. Before, its name is its key."""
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
        _describe_run(step, task)
    if specification:
        graph.add_runs(_member(execution, "tasks", list))
    cores = dict(map(_host, _each(_member(execution, "machines", list), log)))
    return Workflow(str(document.get("name") or "workflow"), graph.steps, cores)


class _Graph:
    def __init__(self, log: Log, key: str) -> None:
        self.steps: dict[str, Step] = {}
        self._log = log
        self._keys = (key, "name" if key == "id" else "id")
        self._by_other_key: dict[str, list[Step]] = {}  # which some writers refer to tasks by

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
        """A dependency holds if either end states it."""
        for reference in _member(task, "parents", list):
            if parent := self._find(reference, f"a parent of {quote(step.name)}"):
                step.parents[parent.name] = None
        for reference in _member(task, "children", list):
            if child := self._find(reference, f"a child of {quote(step.name)}"):
                child.parents[step.name] = None

    def add_runs(self, runs: list[_Entry]) -> None:
        described = set()
        for run in _each(runs, self._log):
            if step := self._find(run.get("id", run.get("name")), "an executed task"):
                if step.name in described:
                    raise ValueError(f"the task {quote(step.name)} is executed twice: keep one")
                described.add(step.name)
                _describe_run(step, run)

    def _find(self, reference: object, role: str) -> Step | None:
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
        self._log.doubt("left out a reference to a task that is not there, such as {}", name)
        return None


def _each(entries: list[_Entry], log: Log) -> Iterator[dict[str, Any]]:
    for entry in entries:
        log.line_number = entry.line
        yield entry.members


def _describe_run(step: Step, run: dict[str, Any]) -> None:
    seconds = _amount(run, ("runtimeInSeconds", "runtime"), limits.MAX_SECONDS)
    step.seconds = step.seconds if seconds is None else seconds
    step.cores = math.ceil(_amount(run, ("coreCount", "cores"), limits.MAX_MACHINES) or step.cores)
    hosts = _member(run, "machines", list) or [run.get("machine")]
    step.host = _text(hosts[0], "a machine") if hosts[0] else step.host


def _host(machine: dict[str, Any]) -> tuple[str, int | None]:
    cores = _amount(_member(machine, "cpu", dict), ("coreCount", "count"), limits.MAX_MACHINES)
    return _text(machine.get("nodeName"), "nodeName"), math.ceil(cores) if cores else None


def _amount(members: dict[str, Any], keys: tuple[str, ...], most: float) -> float | None:
    for key in keys:
        if members.get(key) not in (None, ""):
            return number(str(members[key]), key, most=most)
    return None


def _member(members: dict[str, Any], key: str, kind: type) -> Any:
    value = members.get(key)
    if value is not None and not isinstance(value, kind):
        wanted = "a list" if kind is list else "an object"
        raise ValueError(f"{key} is {quote(value)}, but must be {wanted}")
    return value or kind()


def _text(value: object, what: str) -> str:
    if type(value) not in (str, int):
        raise ValueError(f"{what} is {quote(value)}, but must be text")
    return str(value)
