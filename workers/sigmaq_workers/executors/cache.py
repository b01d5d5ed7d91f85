"""A worker's parcels on disk: each is fetched once, and kept while there is room."""

import hashlib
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
                if not (entry.path and entry.path.exists()):  # a task or a cleaner may delete it
                    self._fill(entry, self._fetch(job, digest, check), digest, extracted)
            finally:
                entry.filling.release()
            assert entry.path
            yield entry.path
        finally:
            with self._lock:
                entry.users -= 1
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
        with self._lock:
            self._size += size - entry.size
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


def _remove(path: Path) -> None:
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
