"""A job from the command line: `--on eu=10 -- COMMAND`. The coordinator checks its values."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import PurePath
from typing import Any

from sigmaq.errors import InputError
from sigmaq.parcels import LEFT_OUT, name_of
from sigmaq.text.wording import quote
from sigmaq_cli.output import note
from sigmaq_cli.remote.spreading import ITEM, Spread
from sigmaq_workers import gpu_variables
from sigmaq_workers.executors.child import identity

_NAMES = (*identity.NAMES, "SIGMAQ_FILES", "SIGMAQ_INPUTS", "SIGMAQ_RESULT", ITEM)
# A task gets these further variables only if it asks for the resource.
_BOOKED = {"cpus": [identity.THREADS], "gpus": gpu_variables.VARIABLES}
_SHELLS = {"sh", "ash", "bash", "dash", "ksh", "zsh", "csh", "tcsh", "fish"}
_SCRIPT_FLAG = re.compile("-[A-Za-z]*[cC]|--(init-)?command")
_LONGEST_NAME = 60


def workload(
    words: Sequence[str], spread: Spread, job: Mapping[str, Any], task: Mapping[str, Any]
) -> dict[str, Any]:
    """One job in the file format. Settings that are None are left to their defaults."""
    if not any(word.strip() for word in words):
        raise InputError("the job needs a command, after its options: sigmaq submit -- COMMAND")
    if spread.each_line is not None and "{}" in words:
        note(f"warning: {{}} is passed as it is: write '${ITEM}' for the line")
    task = _given(task)
    booked = [name for key in _BOOKED if key in task for name in _BOOKED[key]]
    names = "|".join([*_NAMES, *booked])
    variable = re.compile(rf"(\$(?:{names})(?![A-Za-z0-9_])|\$\{{(?:{names})\}})")
    task["command"] = _read_command(words, job.get("files") or (), variable)
    subjobs = spread.subjobs(task)
    return {"jobs": [{"name": _default_name(words), **_given(job), "subjobs": subjobs}]}


def _given(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value not in (None, {})}


def _as_attached(word: str, files: Sequence[str]) -> str:
    """If the word names an attached file, return its path at the site.

    Otherwise return the word.
    """
    path = PurePath(word)
    for given in files:
        # A folder counts only if it was attached itself, as any other may be meant for output.
        is_attached = path == PurePath(given) or os.path.isfile(word)  # noqa: PTH113
        if word and is_attached and path.is_relative_to(given):
            name = PurePath(name_of(given), path.relative_to(given))
            if name.name and not {"..", *LEFT_OUT}.intersection(name.parts):
                return f"${{SIGMAQ_FILES}}/{name}"
    return word


def _read_command(
    words: Sequence[str], files: Sequence[str], variable: re.Pattern[str]
) -> str | list[str]:
    """One word is a shell command. Several are a program and its arguments, passed as they are.

    The exceptions are the task's own variables, such as $SIGMAQ_TASK_INDEX, which are filled in,
    and the names of attached files.
    """
    remote = [_as_attached(word, files) for word in words]
    if len(words) == 1 and remote == list(words):
        return words[0]
    if _starts_a_shell(words) or not any(map(variable.search, remote)):
        return list(words)
    return " ".join(["exec", *(_quoted_around(variable, word) for word in remote)])


def read_environment(texts: Sequence[str]) -> dict[str, str]:
    """`NAME=VALUE`, or `NAME` alone for the value that it has here."""
    variables = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not (equals or name in os.environ):
            raise InputError(f"--env {quote(name)} is not set here: give NAME=VALUE")
        variables[name] = value if equals else os.environ[name]
    return variables


def _default_name(words: Sequence[str]) -> str:
    name = " ".join("".join(c if c.isprintable() else " " for c in " ".join(words)).split())
    return (name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "...") or "job"


def _starts_a_shell(words: Sequence[str]) -> bool:
    """Return whether the words give a shell a script to run, as `sh -c SCRIPT` does.

    Such a shell expands variables itself. If their values were pasted into its script, a job's name
    would run as code. `bash -e FILE` has no script among its words, so it does not count.
    """
    return any(
        PurePath(word).name in _SHELLS
        and following.startswith("-")
        and any(map(_SCRIPT_FLAG.match, words[place:]))
        for place, (word, following) in enumerate(pairwise(words))
    )


def _quoted_around(variable: re.Pattern[str], word: str) -> str:
    """Quote a word for the shell so that only the matches of `variable` are expanded."""
    parts = enumerate(variable.split(word))  # Text and variables alternate.
    return "".join(f'"{p}"' if n % 2 else shlex.quote(p) for n, p in parts if p) or "''"
