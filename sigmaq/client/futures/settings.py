"""An executor's settings, checked once and sorted into a job's and a task's."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from sigmaq.client import parcels
from sigmaq.client.api import Document
from sigmaq.client.futures.future import Ticket
from sigmaq.errors import InputError
from sigmaq.model import Job, Subjob, Task
from sigmaq.model.subjob import Sites
from sigmaq.text.wording import quote, suggest

Parents = Callable[[Any], list[int | Ticket]]  # the jobs that a setting's value names

_JOB_KEYS = Job.model_fields.keys() - {"subjobs"}
_FROM_THE_CALL = {"command", "call", "args", "kwargs", "count", "executor"}
_TASK_KEYS = Task.__pydantic_fields__.keys() - _FROM_THE_CALL  # type: ignore[attr-defined]


class Settings(NamedTuple):
    job: Document
    task: Document
    parents: list[Ticket]
    parcels: list[parcels.Parcel]


def read_sites(on: str | Iterable[str] | None) -> Sites:
    if on is None:
        return None
    names = list(on) if isinstance(on, Iterable) and not isinstance(on, str) else [on]
    if not (names and all(isinstance(name, str) for name in names)):
        raise InputError(
            f"`on` is {quote(on)}, but must be a cluster's name, a list of names, or None for any"
        )
    return tuple(dict.fromkeys(names))


def read_settings(given: Mapping[str, Any], parents_in: Parents) -> Settings:
    for key in given.keys() - _JOB_KEYS - _TASK_KEYS:
        hint = suggest(key, sorted({"on", *_JOB_KEYS, *_TASK_KEYS}))
        raise InputError(f"an executor has no setting {quote(key)}: {hint}")
    plain = {key: value for key, value in given.items() if value is not None}
    waits = {key: parents_in(plain.pop(key)) for key in ("after", "after_any") if key in plain}
    inputs = _inputs(plain.pop("inputs", {}), parents_in)
    job, task = _checked(plain, inputs)
    attached = []
    if files := job.get("files"):
        attached.append(parcels.packed(files))
        job["files"] = [attached[0].digest]
    named = [*inputs.values(), *(parent for parents in waits.values() for parent in parents)]
    return Settings(
        job=job | waits,
        task=task | {"inputs": inputs} if inputs else task,
        parents=[parent for parent in named if isinstance(parent, Ticket)],
        parcels=attached,
    )


def _inputs(given: Any, parents_in: Parents) -> dict[str, int | Ticket]:
    if not isinstance(given, Mapping):
        raise InputError(f"`inputs` is {quote(given)}, but must give a job for each keyword")
    inputs = {}
    for name, value in given.items():
        if len(parents := parents_in(value)) != 1:
            raise InputError(
                f"the input {quote(name)} names {len(parents)} jobs, but must name one"
            )
        inputs[name] = parents[0]
    return inputs


def _checked(plain: Document, inputs: Iterable[str]) -> tuple[Document, Document]:
    """Validate the settings on a sample job, and return the job's and the task's, normalised."""
    if isinstance(files := plain.get("files", []), str | os.PathLike):
        files = [files]
    plain["files"] = list(map(_path, files)) if isinstance(files, Iterable) else files
    plain["cwd"] = _path(plain.get("cwd"))
    of_task = {key: plain[key] for key in plain.keys() & _TASK_KEYS}
    of_job: Document = {"name": "executor"} | {key: plain[key] for key in plain.keys() & _JOB_KEYS}
    sample = Task(call="a:b", inputs=dict.fromkeys(inputs, 1), **of_task)
    job = Job(subjobs=[Subjob(cluster="any", tasks=[sample])], **of_job).to_dict()
    task = job["subjobs"][0]["tasks"][0]
    return (
        {key: value for key, value in job.items() if key in plain},
        {key: value for key, value in task.items() if key in plain},
    )


def _path(value: object) -> object:
    return os.fspath(value) if isinstance(value, os.PathLike) else value
