"""A command's inputs as files. A list may have 1 GiB, so it is never held whole."""

import json
import shutil
from collections.abc import Iterator
from contextlib import suppress
from io import StringIO
from pathlib import Path
from typing import IO

from sigmaq.errors import InputError
from sigmaq_workers.executors.child import results

_BLOCK = 2**20  # characters
_DECODER = json.JSONDecoder()


def write_inputs(given: dict[str, str], folder: Path) -> None:
    """Each of `given` is JSON text or a file's path. The new files are the task's own to change."""
    for name, value in given.items():
        with (
            _opened(value) as source,
            (folder / f"{name}.json").open("w", encoding="utf-8") as target,
        ):
            has_typed_values = _holds(source, results.TYPED)
            source.seek(0)
            if has_typed_values:
                _write_plain(source, target)
            else:
                shutil.copyfileobj(source, target, _BLOCK)


def _opened(given: str) -> IO[str]:
    return StringIO(given) if given.startswith("[") else Path(given).open(encoding="utf-8")


def _holds(source: IO[str], marker: str) -> bool:
    text = ""
    while block := source.read(_BLOCK):
        text = text[-len(marker) :] + block
        if marker in text:
            return True
    return False


def _write_plain(source: IO[str], target: IO[str]) -> None:
    """Write an executor's results as a plain task would have given them, one at a time."""
    target.write("[")
    for index, member in enumerate(_members(source)):
        (plain,) = results.plain_input(f"[{member}]")
        target.write(", " * bool(index) + json.dumps(plain))
    target.write("]")


def _members(source: IO[str]) -> Iterator[str]:
    """The text of each member of a JSON list that is not empty."""
    text, start = source.read(_BLOCK), 1
    while True:
        if (end := _end_of_member(text, start)) is not None:
            yield text[start:end]
            if text[end] == "]":
                return
            start = end + 1
        elif block := source.read(max(_BLOCK, len(text) - start)):
            text, start = text[start:] + block, 0
        else:
            raise InputError("an input is not JSON: a parent's result was stored damaged")


def _end_of_member(text: str, start: int) -> int | None:
    """The index of the comma or bracket after the member, or None if the text ends too soon."""
    with suppress(ValueError, IndexError):
        _, end = _DECODER.raw_decode(text, _after_spaces(text, start))
        if text[end := _after_spaces(text, end)] in ",]":
            return end
    return None


def _after_spaces(text: str, index: int) -> int:
    while text[index].isspace():
        index += 1
    return index
