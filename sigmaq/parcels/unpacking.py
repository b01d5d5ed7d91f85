"""Reading an archive of attached files, which anyone with a token may have written."""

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
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # the others expand without bound in one step


def check_archive(file: IO[bytes]) -> None:
    with _opened(file) as archive:
        for member in archive.infolist():
            with archive.open(member) as content:
                while content.read(_CHUNK_BYTES):
                    pass


def extract(file: IO[bytes], folder: Path) -> int:
    """Into a new folder, as plain read-only files whatever the archive says. Returns their size."""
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
    """A process that another thread starts meanwhile has the file open for a moment too, and until
    it lets go the file cannot be run. The lock lasts just as long."""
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
    way_out = "keep large data at its site, and attach the code"
    if files > limits.MAX_ATTACHED_FILES:
        raise TooLargeError(f"a job may attach {limits.MAX_ATTACHED_FILES:,} files: {way_out}")
    if size > limits.MAX_PARCEL_BYTES:
        raise TooLargeError(
            f"the attached files have {size:,} bytes, over the limit of "
            f"{limits.MAX_PARCEL_BYTES // 2**20} MiB: {way_out}"
        )


@contextmanager
def _opened(file: IO[bytes]) -> Iterator[zipfile.ZipFile]:
    """zipfile reads no more of a member than its stated size, so checking those is enough."""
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
    names = [check_name(member.filename.removesuffix("/")) for member in members]
    taken = {str(parent) for name in names for parent in PurePosixPath(name).parents}
    taken.update(name for name, member in zip(names, members, strict=True) if member.is_dir())
    for name, member in zip(names, members, strict=True):
        if member.compress_type not in _METHODS:
            raise InputError(f"the attached {quote(name)} must be stored or deflated")
        if not member.is_dir():
            if name in taken:
                raise InputError(f"the attached name {quote(name)} is used twice")
            taken.add(name)
