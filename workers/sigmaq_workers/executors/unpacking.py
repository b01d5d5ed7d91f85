"""Gathering what a task needs before it starts, and what a command leaves as its result."""

import json
import os
import shutil
import stat
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NoReturn

import orjson

from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.child import results
from sigmaq_workers.executors.child.errors import storable
from sigmaq_workers.executors.host import Host
from sigmaq_workers.protocol.messages import Ending
from sigmaq_workers.protocol.needs import is_pickled

_PACKED_KEYS = frozenset({"parcelled", "files", "given"})


class StoppedError(Exception):
    """The attempt was stopped while it waited for a parcel."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


def is_packed(action: dict[str, Any]) -> bool:
    return not _PACKED_KEYS.isdisjoint(action) or is_pickled(action)


def unpack(attempt: Attempt, host: Host, held: ExitStack) -> dict[str, Any]:
    """The attempt's action, whole. What it refers to stays on disk until `held` is closed.

    `files` becomes a folder's path, and each of `given` is JSON text or a file's path.
    `pickle` is the path of a pickled function.
    """

    def check() -> None:
        if ending := attempt.stopped_as:
            raise StoppedError(ending)

    def fetch(digest: str, extracted: bool = False) -> Path:
        holding = host.cache.holding(attempt.assignment.job, digest, check, extracted)
        return held.enter_context(holding)

    action = dict(attempt.assignment.action)
    for key, digest in action.pop("parcelled", {}).items():
        action[key] = orjson.loads(fetch(digest).read_bytes())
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
            _write_inputs(action["given"], Path(folder.name))
    return action | {"env": action.get("env", {}) | variables}


def _finding_files(action: dict[str, Any], host: Host) -> dict[str, str]:
    """Attached code can be run only where the worker would run any code."""
    folder, env = action["files"], host.env | action.get("env", {})
    variables = {"SIGMAQ_FILES": folder}
    if host.permissions.commands or host.permissions.any_module:
        variables["PATH"] = os.pathsep.join([folder, env.get("PATH", os.defpath)])
    if "command" in action:
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, [folder, env.get("PYTHONPATH")]))
    return variables


def _write_inputs(given: dict[str, str], folder: Path) -> None:
    for name, value in given.items():
        text = results.input_text(value)
        if results.TYPED in text:
            text = json.dumps(results.plain_input(text))
        (folder / f"{name}.json").write_text(text, encoding="utf-8")  # the task's own to change


def with_result(ending: Ending, path: Path) -> Ending:
    """Take in the file that a command may have written, and delete it."""
    try:
        is_file = stat.S_ISREG(path.stat().st_mode)
    except OSError:
        return ending
    try:
        if ending.state != "succeeded":
            return ending
        if not is_file:
            raise ValueError("it is not a file")
        return ending._replace(result=_read_result(path))
    except (ValueError, RecursionError, OSError, results.UnstorableError) as error:
        why = f"$SIGMAQ_RESULT must hold one JSON value: {error}"
        return Ending("failed", ending.exit_code, storable(why), "permanent")
    finally:
        shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(missing_ok=True)


def _read_result(path: Path) -> str | None:
    def refuse(constant: str) -> NoReturn:
        raise ValueError(f"{constant} is not JSON")

    if (size := path.stat().st_size) > 16 * results.MAX_RESULT_BYTES:  # it may be mostly spaces
        raise ValueError(f"it has {size:,} bytes, and the limit is {results.MAX_RESULT_BYTES:,}")
    text = path.read_bytes()
    return results.encode(json.loads(text, parse_constant=refuse)) if text.strip() else None
