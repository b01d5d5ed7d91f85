"""The file in which a command leaves its result."""

import itertools
import json
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from sigmaq_workers.executors.child import results
from sigmaq_workers.executors.child.errors import storable
from sigmaq_workers.executors.disk.faults import FULL, as_lost
from sigmaq_workers.executors.disk.space import free_space, remove
from sigmaq_workers.protocol.messages import Ending

_FOLDER_PREFIX = "results-"
_MARKER = "in-use"
_CLEANED = "the worker's temporary folder was cleaned while the task ran"
_DELETED = "$SIGMAQ_RESULT was deleted after it had been written"


class ResultFiles:
    """Gives one machine's commands a path for their result, and reads what they leave there.

    A command need not write a result, so a missing file proves nothing. Two signs show that a
    result may have been deleted: a marker file that is older than the result is gone, or the
    folder's modification time shows that a file was made in it.
    """

    def __init__(self, scratch: Callable[[], Path]) -> None:
        self._scratch = scratch
        self._serials = itertools.count()
        self._folder = ""
        self._marker = ""
        self._path = ""
        self._folder_changed_at = 0

    def new_path(self) -> str:
        """Return where the next command may write. No file is there."""
        try:
            self._begin()
        except FileNotFoundError:
            self._make_folder()
        self._path = f"{self._folder}/result-{next(self._serials)}.json"
        return self._path

    def take(self, ending: Ending, deletes_its_own: Callable[[], bool]) -> Ending:
        """Add the result, if any, to the command's ending, and delete the file."""
        was_deleted = False
        if os.access(self._path, os.F_OK):
            ending = self._with_result(ending, Path(self._path))
        elif ending.state == "succeeded":
            was_deleted = self._has_changed()
        if not os.access(self._marker, os.F_OK):
            return as_lost(ending, _CLEANED)
        return as_lost(ending, _DELETED) if was_deleted and not deletes_its_own() else ending

    def _begin(self) -> None:
        os.utime(self._marker)  # A cleaner that goes by age must not take the marker for old.
        self._folder_changed_at = os.stat(self._folder).st_mtime_ns  # noqa: PTH116

    def _make_folder(self) -> None:
        while True:
            scratch = self._scratch()
            with suppress(FileNotFoundError):  # The cleaner is still at work.
                self._folder = tempfile.mkdtemp(prefix=_FOLDER_PREFIX, dir=scratch)
                self._marker = f"{self._folder}/{_MARKER}"
                Path(self._marker).touch()
                self._begin()
                return

    def _has_changed(self) -> bool:
        """Whether a file was made in the folder and has gone again.

        Any other files that the task left there explain the change instead, and are removed.
        """
        try:
            if os.stat(self._folder).st_mtime_ns == self._folder_changed_at:  # noqa: PTH116
                return False
            strays = [path for path in Path(self._folder).iterdir() if path.name != _MARKER]
        except OSError:
            return True
        for path in strays:
            remove(path)
        return not strays

    def _with_result(self, ending: Ending, path: Path) -> Ending:
        try:
            if ending.state != "succeeded":
                return ending
            if (result := _read(path)) is None and self._is_disk_full():
                return Ending("failed", ending.exit_code, FULL, "unfit")
            return ending._replace(result=result)
        except FileNotFoundError:
            return as_lost(ending, _DELETED)
        except (ValueError, RecursionError, OSError, results.UnstorableError) as error:
            if self._is_disk_full():
                return Ending("failed", ending.exit_code, FULL, "unfit")
            why = f"$SIGMAQ_RESULT must hold one JSON value: {error}"
            return Ending("failed", ending.exit_code, storable(why), "permanent")
        finally:
            remove(path)

    def _is_disk_full(self) -> bool:
        """Whether the disk is full, in which case a shell leaves an empty or truncated result."""
        return not free_space(Path(self._folder)).size


def keep_fresh(scratch: Path) -> None:
    """Renew the times of markers and results, or a cleaner that goes by age would void every
    attempt at a command that runs for longer than that age."""
    with suppress(OSError):
        for path in scratch.glob(f"{_FOLDER_PREFIX}*/*"):
            with suppress(OSError):
                os.utime(path, follow_symlinks=False)


def _read(path: Path) -> str | None:
    def refuse(constant: str) -> NoReturn:
        raise ValueError(f"{constant} is not JSON")

    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("it is not a file")
    if (size := status.st_size) > 16 * results.MAX_RESULT_BYTES:  # It may be mostly spaces.
        raise ValueError(f"it has {size:,} bytes, and the limit is {results.MAX_RESULT_BYTES:,}")
    text = path.read_bytes()
    return results.encode(json.loads(text, parse_constant=refuse)) if text.strip() else None
