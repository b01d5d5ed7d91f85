"""How clients find a `sigmaq up` of the same user: it leaves a private note while it runs."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

DEFAULT_PORT = 8470


class Local(NamedTuple):
    url: str
    token: str


def write_privately(path: Path, text: str) -> None:
    """Replace the file whole. No other user can read it at any moment."""
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
        file.write(text)
    draft.replace(path)


@contextmanager
def advertised(local: Local) -> Iterator[None]:
    note = _folder() / f"{os.getpid()}.json"
    with suppress(OSError):  # with no home folder, clients are given the URL and token
        note.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_privately(note, json.dumps(local._asdict()))
    try:
        yield
    finally:
        with suppress(OSError):
            note.unlink()


def running_stacks() -> list[Local]:
    """The latest to start comes first."""
    found = []
    for note in _folder().glob("*.json"):
        with suppress(OSError, ValueError, TypeError):
            os.kill(int(note.stem), 0)
            found.append((note.stat().st_mtime, Local(**json.loads(note.read_text()))))
    return [local for _, local in sorted(found, reverse=True)]


def _folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "sigmaq"
