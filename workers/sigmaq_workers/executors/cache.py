"""A worker's parcels on disk: each is fetched once, and kept while there is room."""

import hashlib
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from uuid import uuid4

from sigmaq.parcels.unpacking import extract
from sigmaq_workers.executors.disk.inventory import Inventory
from sigmaq_workers.executors.disk.space import Space, free_space, remove

LIMIT = Space(size=2**30, files=100_000)
_POLL_SECONDS = 0.1
_REMEMBERED_JOBS = 256

# A `Fetch` takes a job, a digest and a check that raises to give up, and yields a parcel's pieces.
Fetch = Callable[[int, str, Callable[[], None]], Iterable[bytes]]


class DamagedParcelError(Exception):
    pass


@dataclass
class _Entry:
    filling: threading.Lock = field(default_factory=threading.Lock)
    path: Path | None = None
    users: int = 0
    # The jobs for which this copy has been verified as unchanged.
    jobs: set[int] = field(default_factory=set)
    spoilt: list[Path] = field(default_factory=list)  # earlier copies, which may still be in use


class Cache:
    """The parcels of all of a worker's machines. One in use is kept, even past the limit."""

    def __init__(self, fetch: Fetch, scratch: Callable[[], Path], limit: Space = LIMIT) -> None:
        self.folder: Path | None = None  # where the latest parcel went
        self.releases = 0  # how many times a task has let go of a parcel
        self._fetch = fetch
        self._scratch = scratch
        self._limit = limit
        self._used = Space(0, 0)
        self._entries: dict[tuple[str, bool], _Entry] = {}  # the last used comes last
        self._inventories: dict[str, Inventory] = {}  # of every copy on disk, by its path
        self._lock = threading.Lock()

    @property
    def is_in_use(self) -> bool:
        with self._lock:
            return any(entry.users for entry in self._entries.values())

    @contextmanager
    def holding(
        self, job: int, digest: str, check: Callable[[], None], extracted: bool = False
    ) -> Iterator[Path]:
        """Fetch a parcel if need be, and keep it on disk for the length of the block.

        Yields the path of the parcel's file or, if `extracted`, of a folder with its files.
        """
        key = digest, extracted
        with self._lock:
            entry = self._entries.pop(key, _Entry())
            self._entries[key] = entry
            entry.users += 1
        try:
            while not entry.filling.acquire(timeout=_POLL_SECONDS):
                check()
            try:
                if not self._is_sound(entry, job):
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
                self.releases += 1
                unused = []
                if not entry.users:
                    unused, entry.spoilt = entry.spoilt, []
                    if not entry.path:
                        del self._entries[key]
                for path in unused:
                    self._forget(path)
            for path in unused:
                remove(path)
            self._make_room()

    def is_whole(self, path: str | None) -> bool:
        """False if the path is that of a parcel in use, and any of its files has been deleted."""
        inventory = self._inventories.get(path or "")
        return inventory is None or inventory.is_whole()

    def evict_idle(self) -> bool:
        """Delete every parcel that no task is using, and say whether there were any."""
        return self._evict(lambda: True)

    def _is_sound(self, entry: _Entry, job: int) -> bool:
        """Whether the cached copy is intact, as a task or a cleaner may have damaged it.

        Deletions are checked for each task. The slower check for edits runs once for each job.
        """
        inventory = self._inventories.get(str(entry.path))
        if not (inventory and inventory.is_whole()):
            return False
        return job in entry.jobs or inventory.is_unchanged()

    def _fill(self, entry: _Entry, pieces: Iterable[bytes], digest: str, extracted: bool) -> None:
        self.folder = self._scratch()
        path = self.folder / f"parcel-{uuid4().hex}"
        download = path.with_suffix(".zip") if extracted else path
        try:
            with download.open("w+b") as file:
                file.writelines(pieces)
                file.seek(0)
                if f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}" != digest:
                    raise DamagedParcelError(f"the parcel {digest} arrived damaged")
                if extracted:
                    extract(file, path)
            inventory = Inventory(path)
            # This raises if a cleaner deleted the download, when the inventory may lack files too.
            download.stat()
        except BaseException:
            remove(path)
            raise
        finally:
            if extracted:
                remove(download)
        with self._lock:
            self._inventories[str(path)] = inventory
            size, files = inventory.space
            self._used = Space(self._used.size + size, self._used.files + files)
            if entry.path:
                entry.spoilt.append(entry.path)
            entry.path = path
        self._make_room()

    def _make_room(self) -> None:
        """Evict idle parcels while the cache is over its limit, or larger than the free space.

        Tasks write to the same disk, so they need the free space. That second rule never evicts the
        last parcel, which its job's next task would only fetch again.
        """
        if not self.folder:
            return
        free, used = free_space(self.folder), self._used
        half = Space((free.size + used.size) // 2, (free.files + used.files) // 2)

        def is_over(limit: Space) -> bool:
            return self._used.size > limit.size or self._used.files > limit.files

        if is_over(self._limit) or is_over(half):
            self._evict(lambda: is_over(self._limit) or (is_over(half) and len(self._entries) > 1))

    def _evict(self, is_needed: Callable[[], bool]) -> bool:
        """Delete idle parcels, the least recently used first, for as long as that is needed."""
        evicted = []
        with self._lock:
            for key, entry in list(self._entries.items()):
                if not is_needed():
                    break
                if entry.path and not entry.users:
                    del self._entries[key]
                    self._forget(entry.path)
                    evicted.append(entry.path)
        for path in evicted:
            remove(path)
        return bool(evicted)

    def _forget(self, path: Path) -> None:
        size, files = self._inventories.pop(str(path)).space
        self._used = Space(self._used.size - size, self._used.files - files)
