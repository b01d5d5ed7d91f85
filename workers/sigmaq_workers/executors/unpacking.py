"""Gathering what a task needs before it starts."""

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import orjson

from sigmaq.errors import InputError
from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.host import Host
from sigmaq_workers.executors.input_files import write_inputs
from sigmaq_workers.protocol.needs import is_pickled, need_of

_PACKED_KEYS = frozenset({"parcelled", "files", "given"})


def is_packed(action: dict[str, Any]) -> bool:
    return not _PACKED_KEYS.isdisjoint(action) or is_pickled(action)


def unpack(attempt: Attempt, host: Host, held: ExitStack) -> dict[str, Any]:
    """The attempt's action, whole. What it refers to stays on disk until `held` is closed.

    `files` becomes a folder's path, and each of `given` is JSON text or a file's path.
    `pickle` is the path of a pickled function.
    """

    def fetch(digest: str, extracted: bool = False) -> Path:
        holding = host.cache.holding(
            attempt.assignment.job, digest, attempt.raise_if_stopped, extracted
        )
        return held.enter_context(holding)

    action = dict(attempt.assignment.action)
    for key, digest in action.pop("parcelled", {}).items():
        action[key] = orjson.loads(fetch(digest).read_bytes())
    # So far only the stand-ins for a large command or environment have been checked.
    if refusal := host.permissions.refusal(need_of(action)):
        raise InputError(refusal)
    if is_pickled(action):
        action["pickle"] = str(fetch(action["executor"]))
    variables: dict[str, str] = {}
    if "files" in action:
        action["files"] = str(fetch(action["files"], extracted=True))
        variables |= _finding_files(action, host)
    if "given" in action:
        action["given"] = {
            name: value if value.startswith("[") else str(fetch(value))
            for name, value in action["given"].items()
        }
        if "command" in action:
            folder = tempfile.TemporaryDirectory(dir=host.scratch(), ignore_cleanup_errors=True)
            variables["SIGMAQ_INPUTS"] = held.enter_context(folder)
            write_inputs(action["given"], Path(folder.name))
    return action | {"env": action.get("env", {}) | variables}


def _finding_files(action: dict[str, Any], host: Host) -> dict[str, str]:
    """Return the variables that lead a task to its attached files.

    The files join PATH only on a worker that would run any code anyway.
    """
    folder, env = action["files"], host.env | action.get("env", {})
    variables = {"SIGMAQ_FILES": folder}
    if host.permissions.commands or host.permissions.any_module:
        variables["PATH"] = os.pathsep.join([folder, env.get("PATH", os.defpath)])
    if "command" in action:
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, [folder, env.get("PYTHONPATH")]))
    return variables
