"""A job's attached files as one zip archive. The same files always give the same bytes."""

import io
import logging
import os
import re
import stat
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath

from sigmaq import limits
from sigmaq.errors import InputError
from sigmaq.parcels import LEFT_OUT, name_of
from sigmaq.parcels.unpacking import check_name, require_within_limits
from sigmaq.text.wording import quote

log = logging.getLogger(__name__)


def pack(paths: Iterable[str]) -> bytes:
    """Return a zip archive of the paths.

    Each file or folder is stored under its own name, but for `.` only the contents are stored.
    """
    sources: dict[str, Path] = {}
    try:
        for given in paths:
            for name, path in _members(given):
                if not sources.setdefault(name, path).samefile(path):
                    raise InputError(
                        f"{sources[name]} and {path} would both be attached as {quote(name)}: "
                        "rename one, or attach the folder that holds both"
                    )
                require_within_limits(len(sources), 0)
        size = sum(path.stat().st_size for path in sources.values() if path.is_file())
        require_within_limits(len(sources), size)
        return _archive(sources)
    except OSError as error:
        raise InputError(f"cannot attach {error.filename}: {error.strerror}") from None


def _members(given: str) -> Iterator[tuple[str, Path]]:
    """Yield the name in the archive and the local path of a file, or of a folder and all in it."""
    path = Path(os.path.expanduser(given))  # noqa: PTH111  pathlib raises if `~name` is no user
    mode = path.stat().st_mode
    if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
        raise InputError(f"cannot attach {path}: it is neither a file nor a folder")
    top = PurePosixPath(name_of(given))
    if top.name:
        yield check_name(str(top)), path
    if stat.S_ISDIR(mode):
        yield from _inside(path, top)


def _inside(root: Path, top: PurePosixPath) -> Iterator[tuple[str, Path]]:
    """Yield the name in the archive and the local path of everything under the folder `root`.

    Symbolic links are followed, since their targets will not exist at the worker. A link back to an
    enclosing folder is skipped, as it would never end.
    """

    def refuse(error: OSError) -> None:
        raise error

    for folder, folders, files in os.walk(root, onerror=refuse, followlinks=True):
        here = Path(folder)
        ancestors = {each.resolve() for each in (here, *here.parents) if each.is_relative_to(root)}
        folders[:] = [
            name
            for name in folders
            if name not in LEFT_OUT and (here / name).resolve() not in ancestors
        ]
        kept = (name for name in files if name not in LEFT_OUT and (here / name).is_file())
        for name in (*folders, *kept):
            yield check_name(str(top / here.relative_to(root) / name)), here / name


def _archive(sources: dict[str, Path]) -> bytes:
    buffer, size = io.BytesIO(), 0
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, path in sorted(sources.items()):
            if path.is_dir():
                archive.writestr(zipfile.ZipInfo(f"{name}/"), b"")
                continue
            with path.open("rb") as file:
                content = file.read(limits.MAX_PARCEL_BYTES + 1)
            # The size is checked again, because a file may have grown or, as in /proc, state no
            # size.
            size += len(content)
            require_within_limits(len(sources), size)
            runnable = path.stat().st_mode & stat.S_IXUSR or content.startswith(b"#!")
            if re.match(rb"#![^\n]*\r\n", content):
                log.warning("%s has Windows line ends, so it cannot be run by its name", path)
            member = zipfile.ZipInfo(name)
            member.external_attr = (stat.S_IFREG | (0o755 if runnable else 0o644)) << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED, compresslevel=1)
    return buffer.getvalue()
