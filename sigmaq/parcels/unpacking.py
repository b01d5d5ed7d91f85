"""Reading an archive of attached files. It is untrusted, since anyone with a token can send one."""

import fcntl
import shutil
import stat
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import IO

from sigmaq import limits
from sigmaq.errors import InputError, TooLargeError
from sigmaq.text.wording import quote

_LONGEST_PART, _LONGEST_NAME = 255, 1024  # bytes
_CHUNK_BYTES = 2**20
# Other methods are refused, because zipfile may expand them without bound in a single read.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def check_archive(file: IO[bytes]) -> None:
    """Raise InputError if an archive is damaged, over the limits, or has an unsafe name."""
    with _opened(file) as archive:
        for member in archive.infolist():
            with archive.open(member) as content:
                while content.read(_CHUNK_BYTES):
                    pass


def extract(file: IO[bytes], folder: Path) -> int:
    """Unpack an archive into a new folder, and return the total bytes of its files.

    Every file is written as a regular, read-only file. Of its stored mode, only the right to
    execute is kept.
    """
    with _opened(file) as archive:
        folder.mkdir()
        for member in archive.infolist():
            path = folder / member.filename
            (path if member.is_dir() else path.parent).mkdir(parents=True, exist_ok=True)
            if not member.is_dir():
                with archive.open(member) as content:
                    _write(content, path, bool(member.external_attr >> 16 & stat.S_IXUSR))
        return sum(member.file_size for member in archive.infolist())


def _write(content: IO[bytes], path: Path, runnable: bool) -> None:
    """Write one read-only file. If it is runnable, wait until it can be executed.

    A child process that another thread forks meanwhile inherits the open file for a moment, and
    running the file would fail with "Text file busy" until the child closes it. The child also
    shares the lock taken here, so locking the file a second time waits for exactly that long.
    """
    with path.open("xb") as target:
        shutil.copyfileobj(content, target, _CHUNK_BYTES)
        if runnable:
            _lock(target)
    path.chmod(0o555 if runnable else 0o444)
    if runnable:
        with path.open("rb") as written:
            _lock(written)


def _lock(file: IO[bytes]) -> None:
    with suppress(OSError):  # some file systems have no locks
        fcntl.flock(file, fcntl.LOCK_EX)


def check_name(name: str) -> str:
    """Return `name`, or raise InputError unless it is a safe relative path of a usable length."""
    parts = name.split("/")
    if {"", ".", ".."} & set(parts) or "\0" in name:
        raise InputError(f"the attached name {quote(name)} must be a plain path within its folder")
    try:
        lengths = [len(part.encode()) for part in parts]
    except UnicodeError:
        raise InputError(f"the attached name {quote(name)} must be UTF-8: rename it") from None
    if max(lengths) > _LONGEST_PART or sum(lengths) + len(parts) > _LONGEST_NAME:
        raise InputError(f"the attached name {quote(name)} is too long")
    return name


def require_within_limits(files: int, size: int) -> None:
    remedy = "keep large data at its site, and attach the code"
    if files > limits.MAX_ATTACHED_FILES:
        raise TooLargeError(f"a job may attach {limits.MAX_ATTACHED_FILES:,} files: {remedy}")
    if size > limits.MAX_PARCEL_BYTES:
        raise TooLargeError(
            f"the attached files have {size:,} bytes, over the limit of "
            f"{limits.MAX_PARCEL_BYTES // 2**20} MiB: {remedy}"
        )


@contextmanager
def _opened(file: IO[bytes]) -> Iterator[zipfile.ZipFile]:
    """Open an archive after checking its names and sizes, and report damage as InputError.

    zipfile reads no more of a member than its stated size, so checking the stated sizes is enough.
    """
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            require_within_limits(len(members), sum(member.file_size for member in members))
            _check_members(members)
            yield archive
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InputError(f"the attached files are not a sound zip archive: {error}") from None


def _check_members(members: list[zipfile.ZipInfo]) -> None:
    """Refuse unsafe names, unsupported compression, and a file whose name is already in use."""
    names = [check_name(member.filename.removesuffix("/")) for member in members]
    used = {str(parent) for name in names for parent in PurePosixPath(name).parents}
    used.update(name for name, member in zip(names, members, strict=True) if member.is_dir())
    for name, member in zip(names, members, strict=True):
        if member.compress_type not in _METHODS:
            raise InputError(f"the attached {quote(name)} must be stored or deflated")
        if not member.is_dir():
            if name in used:
                raise InputError(f"the attached name {quote(name)} is used twice")
            used.add(name)
