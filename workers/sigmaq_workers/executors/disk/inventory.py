"""What a file or a folder held when it was written, so that later damage shows."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sigmaq_workers.executors.disk.space import Space

_BLOCK_BYTES = 512  # the unit of `st_blocks`
# A file system's clock may be this coarse, so a newer time may stay the same after a change.
_SETTLED_NANOSECONDS = 1_000_000_000


class Inventory:
    def __init__(self, root: Path) -> None:
        self._root = root
        # The names in each folder, which are all that `is_whole` has to look for.
        self._names = {folder: {*folders, *files} for folder, folders, files in _walk(root)}
        self._whole_at: dict[str, int] = {}  # each folder's time when it last had all its names
        self._fingerprint = _fingerprint(root)
        inner = (f"{folder}/{name}" for folder, names in self._names.items() for name in names)
        blocks = [os.lstat(path).st_blocks for path in (str(root), *inner)]
        self.space = Space(sum(blocks) * _BLOCK_BYTES, len(blocks))

    def is_whole(self) -> bool:
        """Whether nothing has been deleted. This costs one system call for each folder."""
        try:
            return (
                all(map(self._has_its_names, self._names)) if self._names else self._root.exists()
            )
        except OSError:
            return False

    def is_unchanged(self) -> bool:
        """Whether nothing has been added or edited either. This looks at every file."""
        return _fingerprint(self._root) == self._fingerprint

    def _has_its_names(self, folder: str) -> bool:
        changed_at = os.stat(folder).st_mtime_ns  # noqa: PTH116
        if self._whole_at.get(folder) == changed_at:
            return True
        is_settled = time.time_ns() - changed_at > _SETTLED_NANOSECONDS
        if not self._names[folder].issubset(os.listdir(folder)):  # noqa: PTH208
            return False
        if is_settled:
            self._whole_at[folder] = changed_at
        return True


def _walk(root: Path) -> Iterator[tuple[str, list[str], list[str]]]:
    """Walk the folder like `os.walk`, but skip `__pycache__`."""
    for folder, folders, files in os.walk(root):
        folders[:] = [name for name in folders if name != "__pycache__"]
        yield folder, folders, files


def _fingerprint(root: Path) -> int:
    """Return a hash of the names, modes, sizes and times of everything in a folder."""
    found = set()
    for folder, _, files in _walk(root):
        for name in files:
            with suppress(OSError):
                status = os.lstat(f"{folder}/{name}")
                found.add((folder, name, status.st_mode, status.st_size, status.st_mtime_ns))
        found.add((folder, "", 0, 0, 0))
    return hash(frozenset(found))
