"""How clients find their user's `sigmaq up`, which keeps its URL and token in a private file."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple

DEFAULT_PORT = 8470


class Local(NamedTuple):
    """The URL and token of a stack that runs on this machine."""

    url: str
    token: str


def write_privately(path: Path, text: str) -> None:
    """Replace the file atomically. No other user can read it at any moment."""
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
        file.write(text)
    draft.replace(path)


@contextmanager
def advertised(local: Local) -> Iterator[None]:
    """Publish the stack's URL and token to this user's clients while the context is open.

    Clients trust the file only while it is locked. Otherwise a file left by a crash would make them
    send the token to whatever listens on that port next.
    """
    import fcntl

    with ExitStack() as cleanup:
        with suppress(OSError, RuntimeError):  # with no home folder, clients need URL and token
            note = _folder() / f"{os.getpid()}.json"
            note.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            write_privately(note, json.dumps(local._asdict()))
            cleanup.callback(note.unlink, missing_ok=True)
            fcntl.flock(cleanup.enter_context(note.open("r+")), fcntl.LOCK_EX)
        yield


def running_stacks() -> list[Local]:
    """Return this user's stacks on this host, the most recently started first."""
    found = []
    with suppress(OSError, RuntimeError):
        for note in _folder().glob("*.json"):
            with suppress(OSError, ValueError, TypeError), note.open() as file:
                if _is_locked(file):
                    found.append((note.stat().st_mtime, Local(**json.load(file))))
    return [local for _, local in sorted(found, reverse=True)]


def _is_locked(file: IO[str]) -> bool:
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False


def _folder() -> Path:
    """The folder of stack files. Each host has its own, as hosts may share a home folder."""
    from socket import gethostname

    state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state"
    return Path(state, "sigmaq", gethostname())
