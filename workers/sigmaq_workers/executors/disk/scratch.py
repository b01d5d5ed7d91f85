"""The worker's private folder in TMPDIR."""

import fcntl
import os
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path


class Scratch:
    """A private folder, made when first needed and again whenever a cleaner has deleted it."""

    def __init__(self, on_new_folder: Callable[[Path], None]) -> None:
        self._on_new_folder = on_new_folder
        self._folder: Path | None = None
        self._descriptor: int | None = None
        self._lock = threading.Lock()

    def folder(self) -> Path:
        with self._lock:
            if self._folder is None or not _is_ours(self._folder):
                Path(tempfile.gettempdir()).mkdir(parents=True, exist_ok=True)
                folder = Path(tempfile.mkdtemp(prefix="sigmaq-worker-")).absolute()
                self._on_new_folder(folder)
                self._folder = folder
                self._hold(folder)
            return self._folder

    @property
    def latest(self) -> Path | None:
        """The folder that was made last, unless it has gone since."""
        folder = self._folder
        return folder if folder and _is_ours(folder) else None

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _hold(self, folder: Path) -> None:
        """Lock the folder, because systemd-tmpfiles does not clean a locked one."""
        self.close()
        with suppress(OSError):
            self._descriptor = os.open(folder, os.O_RDONLY)
            fcntl.flock(self._descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)


def _is_ours(folder: Path) -> bool:
    try:
        return folder.lstat().st_uid == os.geteuid()
    except OSError:
        return False
