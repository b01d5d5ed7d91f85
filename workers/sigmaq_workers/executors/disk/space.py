"""How much of a disk is used or free, and freeing it."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_UNLIMITED = 2**62


class Space(NamedTuple):
    size: int  # bytes, in whole blocks
    files: int  # with folders


def free_space(folder: Path) -> Space:
    """Return the free space, which is unlimited if the folder is gone or no limit is stated."""
    try:
        disk = os.statvfs(folder)
    except OSError:
        return Space(_UNLIMITED, _UNLIMITED)
    return Space(
        disk.f_bavail * disk.f_frsize if disk.f_blocks else _UNLIMITED,
        disk.f_favail if disk.f_files else _UNLIMITED,
    )


def remove(path: Path) -> None:
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
