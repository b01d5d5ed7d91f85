"""What the machines of one worker share."""

import os
import resource
import sys
import threading
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from sigmaq.host_resources import memory_used_fraction, usable_cpus
from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.cache import Cache, Fetch
from sigmaq_workers.executors.disk.faults import DiskFaults
from sigmaq_workers.executors.disk.result_files import keep_fresh
from sigmaq_workers.executors.disk.scratch import Scratch
from sigmaq_workers.executors.pool import Pool
from sigmaq_workers.executors.processes import Guardian
from sigmaq_workers.executors.stopping.review import StopReview
from sigmaq_workers.protocol.needs import Permissions

IDLE_SECONDS = 60.0
IMPORT_PATH = "SIGMAQ_IMPORT_PATH"  # how `sigmaq.local()` passes on its caller's `sys.path`
_ROUNDS_PER_IDLE_TIME = 12
_TELLING_LENGTH = 24
_MOST_CHILDREN = 8  # for each machine
_DESCRIPTORS_PER_CHILD = 4
_SHARE_OF_DESCRIPTORS = 0.5
_SCARCE_MEMORY_FRACTION = 0.8
# An idle child with no more leftover MiB than this is kept, as a cold start would cost more.
_SLIGHT_LEFTOVERS = 64


def task_environment(secrets: Collection[str]) -> dict[str, str]:
    """The worker's environment without the service's settings, or any copy of its secrets."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("SIGMAQ_") and not any(_holds(value, secret) for secret in secrets)
    }


def _holds(value: str, secret: str) -> bool:
    """Whether the value reveals the secret.

    A short secret may occur by chance, so it counts only as the whole value or a URL's password.
    """
    if len(secret) >= _TELLING_LENGTH:
        return secret in value
    return value == secret or f":{secret}@" in value


class Host:
    """A worker's parcel cache, scratch folder, guardian and pools of warm children."""

    def __init__(
        self,
        cluster: str,
        permissions: Permissions,
        env: dict[str, str],
        fetch: Fetch,
        idle_seconds: float = IDLE_SECONDS,
        memory: int | None = None,
    ) -> None:
        self.cluster = cluster
        self.permissions = permissions
        # Buffered output would show late, and be lost when its process is killed.
        self.env = env | {"PYTHONUNBUFFERED": "1"}
        self.folder = os.curdir
        with suppress(FileNotFoundError):
            self.folder = str(Path.cwd())
        given = os.environ.get(IMPORT_PATH, "").split(os.pathsep)
        self.import_path = [each for each in given if each and each not in sys.path]
        if self.folder not in self.import_path:
            self.import_path.append(self.folder)
        self.cache = Cache(fetch, self.scratch)
        self.disk_faults = DiskFaults(self.cache)
        self._scratch = Scratch(lambda folder: self.guardian().take_charge_of(folder))
        self._idle_seconds = idle_seconds
        self._pools: list[Pool] = []
        # A device passes between machines, so the child that has it open belongs to none of them.
        self.gpu_pool = Pool()
        self._memory = memory
        self._booked: set[Attempt] = set()
        self._cores = usable_cpus()
        self.stop_review = StopReview()
        self._guardian: Guardian | None = None
        self._lock = threading.Lock()
        self._closed = threading.Event()
        threading.Thread(target=self._keep_house, name="housekeeping", daemon=True).start()

    def new_pool(self) -> Pool:
        self._pools.append(Pool())
        return self._pools[-1]

    @property
    def threads_per_machine(self) -> int:
        return max(1, self._cores // len(self._pools))

    def make_way(self, attempt: Attempt) -> None:
        """Close idle children that hold GPUs or memory which this attempt needs.

        The attempt's memory stays booked until `release`.
        """
        if devices := attempt.devices:
            self.gpu_pool.retire(lambda child: not child.devices.isdisjoint(devices))
        if attempt.memory and self._memory:
            with self._lock:
                self._booked.add(attempt)
                free = self._memory - sum(each.memory or 0 for each in self._booked)
            self._keep_idle_within(free)

    def release(self, attempt: Attempt) -> None:
        with self._lock:
            self._booked.discard(attempt)

    def children_per_machine(self) -> int:
        """How many warm children each machine can afford at present."""
        if memory_used_fraction() > _SCARCE_MEMORY_FRACTION:
            return 1
        limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        if limit == resource.RLIM_INFINITY:
            return _MOST_CHILDREN
        affordable = limit * _SHARE_OF_DESCRIPTORS / _DESCRIPTORS_PER_CHILD / len(self._pools)
        return max(1, min(int(affordable), _MOST_CHILDREN))

    def guardian(self) -> Guardian:
        with self._lock:
            if not self._guardian:
                on_signal = self.stop_review.note_guardian_signalled
                self._guardian = Guardian(uuid4().hex, self.env, on_signal)
            return self._guardian

    def scratch(self) -> Path:
        """Return the worker's private folder, which the guardian deletes when the worker ends."""
        # The guardian starts first, so that no folder is left behind if it cannot start.
        self.guardian()
        return self._scratch.folder()

    def close(self) -> None:
        self._closed.set()
        self.gpu_pool.retire()
        if self._guardian:
            self._guardian.close()
        self._scratch.close()

    def _keep_idle_within(self, memory: float) -> None:
        """Close idle children until their leftovers fit in `memory` MiB, keeping recent ones."""
        pools = [*self._pools, self.gpu_pool]
        idle = [child for pool in pools for child in pool.idle()]
        unwanted = set()
        for child in sorted(idle, key=lambda child: child.used_at, reverse=True):
            if child.leftovers > max(memory, _SLIGHT_LEFTOVERS):
                unwanted.add(child)
            else:
                memory -= child.leftovers
        for pool in pools if unwanted else ():
            pool.retire(unwanted.__contains__)

    def _keep_house(self) -> None:
        while not self._closed.wait(self._idle_seconds / _ROUNDS_PER_IDLE_TIME):
            for pool in (*self._pools, self.gpu_pool):
                pool.retire_idle(self._idle_seconds)
            if folder := self._scratch.latest:
                keep_fresh(folder)
