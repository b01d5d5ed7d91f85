"""Keeps the faults of the worker's disk from counting as a task's own outcome."""

import errno
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.cache import Cache
from sigmaq_workers.executors.child.errors import storable
from sigmaq_workers.executors.disk.inventory import Inventory
from sigmaq_workers.executors.disk.space import free_space
from sigmaq_workers.protocol.messages import Ending

FULL_ERRORS = (errno.ENOSPC, errno.EDQUOT)
FULL = "the worker's temporary folder is full: free some room, or set its TMPDIR"
_DELETED = "a file that the task was given was deleted while it ran"
_NEARLY_FULL_BYTES = 2**20
_ROOM_SECONDS = 60.0  # how long a task waits for room that running tasks hold
_POLL_SECONDS = 0.1
_REMEMBERED_TASKS = 1024
_LAST_DOUBTED_ATTEMPT = 3  # Five lost attempts would fail the task.

Unpack = Callable[[ExitStack], dict[str, Any]]


def as_lost(ending: Ending, why: str) -> Ending:
    """Make an outcome void, so that the task runs again. Other endings stay as they are."""
    if ending.state not in ("succeeded", "failed"):
        return ending
    error = f"{why}; it ended with: {ending.error}" if ending.error else why
    return Ending("lost", ending.exit_code, storable(error))


class DiskFaults:
    """Handles a full disk and deleted files for all of a worker's machines."""

    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._short_of_room = threading.Lock()
        self._doubted: deque[tuple[int, int, int]] = deque(maxlen=_REMEMBERED_TASKS)

    def run_unpacked(self, attempt: Attempt, unpack: Unpack, run: Callable[[], Ending]) -> Ending:
        """Unpack and run a task. The attempt is lost if its files were deleted meanwhile."""
        with ExitStack() as held:
            try:
                action = self._unpack_with_room(attempt, unpack, held)
                inputs = action["env"].get("SIGMAQ_INPUTS") if "given" in action else None
                written = Inventory(Path(inputs)) if inputs and "command" in action else None
            except FileNotFoundError:
                return Ending("lost", error="the worker's temporary folder was cleaned")
            attempt.take_up(action)
            ending = run()
            if ending.state == "succeeded":
                has_files = self._cache.is_whole(action.get("files"))
                is_sound = has_files or self.deletes_its_own_files(attempt)
            else:
                paths = action.get("files"), action.get("pickle"), *action.get("given", {}).values()
                has_parcels = all(map(self._cache.is_whole, paths))
                is_sound = has_parcels and (written is None or written.is_whole())
            return ending if is_sound else as_lost(ending, _DELETED)

    def review_failure(self, attempt: Attempt, ending: Ending) -> Ending:
        """A task that failed on a full disk runs again, if idle parcels can give it more room."""
        if ending.state != "failed" or not (folder := self._cache.folder):
            return ending
        free = free_space(folder)
        last_words = f"{ending.error} {attempt.stderr.text()}"
        says_so = any(words in last_words for words in (FULL, *map(os.strerror, FULL_ERRORS)))
        is_full = says_so or free.size < _NEARLY_FULL_BYTES or not free.files
        if is_full and self._cache.evict_idle():
            return as_lost(ending, "idle parcels had filled the worker's temporary folder")
        return ending

    def deletes_its_own_files(self, attempt: Attempt) -> bool:
        """Whether to blame the task, and not a cleaner, for a deleted file.

        Nothing says who deleted a file. So the first time is noted and blamed on a cleaner, and a
        second time, or one in a late attempt, is blamed on the task.
        """
        assignment = attempt.assignment
        task = assignment.job, assignment.subjob, assignment.task
        if task in self._doubted or assignment.attempt > _LAST_DOUBTED_ATTEMPT:
            return True
        self._doubted.append(task)
        return False

    def _unpack_with_room(
        self, attempt: Attempt, unpack: Unpack, held: ExitStack
    ) -> dict[str, Any]:
        """On a full disk, evict idle parcels, and wait for those that running tasks hold."""
        try:
            return _whole_or_nothing(unpack, held)
        except OSError as error:
            if error.errno not in FULL_ERRORS:
                raise
        with self._turn(attempt):
            give_up_at = time.monotonic() + _ROOM_SECONDS
            while True:
                was_alone = not self._cache.is_in_use
                self._cache.evict_idle()
                try:
                    return _whole_or_nothing(unpack, held)
                except OSError as error:
                    is_alone = was_alone and not self._cache.is_in_use
                    if error.errno not in FULL_ERRORS or is_alone or time.monotonic() > give_up_at:
                        raise
                releases = self._cache.releases
                while self._cache.is_in_use and self._cache.releases == releases:
                    attempt.raise_if_stopped()
                    if time.monotonic() > give_up_at:
                        break
                    time.sleep(_POLL_SECONDS)

    @contextmanager
    def _turn(self, attempt: Attempt) -> Iterator[None]:
        """Tasks that are short of room try one at a time, or each would crowd out the others."""
        while not self._short_of_room.acquire(timeout=_POLL_SECONDS):
            attempt.raise_if_stopped()
        try:
            yield
        finally:
            self._short_of_room.release()


def _whole_or_nothing(unpack: Unpack, held: ExitStack) -> dict[str, Any]:
    with ExitStack() as taken:
        action = unpack(taken)
        held.push(taken.pop_all())
        return action
