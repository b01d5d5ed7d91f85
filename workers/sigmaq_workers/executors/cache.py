"""A worker's parcels on disk: each is fetched once, and kept while there is room."""

import hashlib
import os
import shutil
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from uuid import uuid4

from sigmaq.parcels.unpacking import extract

LIMIT_BYTES = 2**30
_POLL_SECONDS = 0.1
_REMEMBERED_JOBS = 256

# From a job, a digest and a check that raises to give up, to the parcel's pieces.
Fetch = Callable[[int, str, Callable[[], None]], Iterable[bytes]]


class DamagedParcelError(Exception):
    pass


@dataclass
class _Entry:
    filling: threading.Lock = field(default_factory=threading.Lock)
    path: Path | None = None
    size: int = 0
    users: int = 0
    fingerprint: int = 0
    jobs: set[int] = field(default_factory=set)  # those that have found it as it arrived
    spoilt: list[Path] = field(default_factory=list)  # earlier copies, which may still be in use

    def is_sound_for(self, job: int) -> bool:
        """A task or a cleaner may change or delete files. Each job looks once."""
        if not (self.path and self.path.exists()):
            return False
        return job in self.jobs or _fingerprint(self.path) == self.fingerprint


class Cache:
    """Shared by the machines. What a running task uses stays, even past the limit."""

    def __init__(self, fetch: Fetch, scratch: Callable[[], Path], limit: int = LIMIT_BYTES) -> None:
        self._fetch = fetch
        self._scratch = scratch
        self._limit = limit
        self._size = 0
        self._entries: dict[tuple[str, bool], _Entry] = {}  # the last used comes last
        self._lock = threading.Lock()

    @contextmanager
    def holding(
        self, job: int, digest: str, check: Callable[[], None], extracted: bool = False
    ) -> Iterator[Path]:
        """The parcel's file or, if `extracted`, a folder with the files in it."""
        key = digest, extracted
        with self._lock:
            entry = self._entries.pop(key, _Entry())
            self._entries[key] = entry
            entry.users += 1
        try:
            while not entry.filling.acquire(timeout=_POLL_SECONDS):
                check()
            try:
                if not entry.is_sound_for(job):
                    self._fill(entry, self._fetch(job, digest, check), digest, extracted)
                if len(entry.jobs) > _REMEMBERED_JOBS:
                    entry.jobs.clear()
                entry.jobs.add(job)
            finally:
                entry.filling.release()
            assert entry.path
            yield entry.path
        finally:
            with self._lock:
                entry.users -= 1
                unused = []
                if not entry.users:
                    unused, entry.spoilt = entry.spoilt, []
            for path in unused:
                _remove(path)
            self._make_room()

    def _fill(self, entry: _Entry, pieces: Iterable[bytes], digest: str, extracted: bool) -> None:
        path = self._scratch() / f"parcel-{uuid4().hex}"
        download = path.with_suffix(".zip") if extracted else path
        try:
            with download.open("w+b") as file:
                file.writelines(pieces)
                size = file.tell()
                file.seek(0)
                if f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}" != digest:
                    raise DamagedParcelError(f"the parcel {digest} arrived damaged")
                if extracted:
                    size = extract(file, path)
        except BaseException:
            _remove(path)
            raise
        finally:
            if extracted:
                _remove(download)
        entry.fingerprint = _fingerprint(path)
        with self._lock:
            self._size += size - entry.size
            if entry.path:
                entry.spoilt.append(entry.path)
            entry.path = path
            entry.size = size

    def _make_room(self) -> None:
        evicted = []
        with self._lock:
            for key, entry in list(self._entries.items()) if self._size > self._limit else ():
                if self._size > self._limit and not entry.users:
                    self._size -= entry.size
                    evicted.append(self._entries.pop(key).path)
        for path in filter(None, evicted):
            _remove(path)


def _fingerprint(root: Path) -> int:
    """Of the names, sizes and times in a folder, apart from what Python caches there."""
    found = set()
    for folder, folders, files in os.walk(root):
        folders[:] = [name for name in folders if name != "__pycache__"]
        for name in files:
            with suppress(OSError):
                status = os.lstat(f"{folder}/{name}")
                found.add((folder, name, status.st_mode, status.st_size, status.st_mtime_ns))
        found.add((folder, "", 0, 0, 0))
    return hash(frozenset(found))


def _remove(path: Path) -> None:
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
