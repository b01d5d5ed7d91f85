"""How many tasks a command makes, and where: `--on`, `--any-of`, `--count` and `--each-line`."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.text.wording import quote

ITEM = "SIGMAQ_ITEM"


@dataclass(frozen=True)
class Spread:
    """The flags that say how many tasks a command makes, and where they may run."""

    on: Sequence[str]
    any_of: Sequence[str]
    count: int | None
    each_line: str | None

    def subjobs(self, task: dict[str, Any]) -> list[dict[str, Any]]:
        if self.on:
            return [
                {"cluster": cluster, "tasks": [task | {"count": count}]}
                for cluster, count in _read_sites(self.on).items()
            ]
        any_of = _read_any_of(self.any_of)
        if self.each_line is None:
            tasks = [task | {"count": self.count or 1}]
        else:
            env = task.get("env", {})
            items = read_items(self.each_line)
            _require_sendable(task, len(items))
            tasks = [task | {"env": env | {ITEM: item}} for item in items]
        return [{"any_of": any_of, "tasks": tasks}]


def _require_sendable(task: dict[str, Any], copies: int) -> None:
    """Refuse a request that would be too large, as each line repeats the command and `--env`."""
    if (size := len(json.dumps(task, separators=(",", ":")))) * copies > limits.MAX_BODY_BYTES:
        raise TooLargeError(
            f"--each-line would repeat {size:,} bytes of command and --env {copies:,} times, over "
            f"the limit of {limits.MAX_BODY_BYTES // 2**20} MiB: attach large data with --file"
        )


def read_items(path: str) -> list[str]:
    """The lines that are not blank, each as it is written."""
    from sigmaq.formats.sources import naming, read_whole

    with naming(path):
        if not isinstance(text := read_whole(path), str):
            raise InputError("it is a workbook or an archive, but --each-line reads text")
        lines = text.split("\n")
        for number, line in enumerate(lines, 1):
            if "\0" in line:
                raise InputError(f"line {number} holds a NUL character, which no variable can")
            if len(line) > limits.MAX_TEXT_LENGTH:
                limit = f"over the limit of {limits.MAX_TEXT_LENGTH:,}"
                raise TooLargeError(f"line {number} has {len(line):,} characters, {limit}")
        if not (items := [line for line in lines if line.strip()]):
            raise InputError("it has no lines, so --each-line has no task to make")
    return items


def _read_any_of(texts: Sequence[str]) -> list[str] | str:
    names = [name.strip() for text in texts for name in text.split(",")]
    if not all(names):
        raise InputError(
            f"--any-of is {quote(','.join(texts))}, but must name clusters: --any-of eu,us"
        )
    return "all" if names in ([], ["all"]) else names


def _read_sites(texts: Sequence[str]) -> dict[str, int]:
    """Each cluster's number of tasks. `eu` alone is one task."""
    counts: dict[str, int] = {}
    for text in texts:
        name, count = text.rsplit("=", 1) if "=" in text else (text, "1")
        holds_several = re.search("=[0-9]+[, ]", name)
        if holds_several or not (name and re.fullmatch("0*[1-9][0-9]{0,17}", count)):
            raise InputError(
                f"--on is {quote(text)}, but must be one cluster and its number of tasks, 1 or "
                "more: --on eu=10 --on us=4"
            )
        if name in counts:
            raise InputError(f"--on names {quote(name)} twice: give it once, with the total")
        counts[name] = int(count)
    return counts
