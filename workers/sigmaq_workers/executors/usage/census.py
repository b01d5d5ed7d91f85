"""Which processes are each task's. One search of the host serves all of a worker's tasks."""

import os
import threading
import time
from collections import defaultdict

import psutil

from sigmaq_workers.executors.guardian import MARK

_FRESH_SECONDS = 0.02
_REST_PER_COST = 50


class Census:
    """A cached listing of the host's processes, by session and by guardian's mark."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._stale_at = 0.0
        self._marks: dict[tuple[int, int], str] = {}  # by process and session
        self._members: dict[int | str, list[int]] = {}  # by session, and by mark

    def descendants(self, leader: int, mark: str) -> list[int]:
        """Return the processes in the leader's session, and any others that carry its mark."""
        with self._lock:
            if time.monotonic() >= self._stale_at:
                began = time.thread_time()
                self._search()
                rest = _REST_PER_COST * (time.thread_time() - began)
                self._stale_at = time.monotonic() + max(_FRESH_SECONDS, rest)
            members = self._members
        return sorted({*members.get(leader, ()), *members.get(mark, ())} - {leader})

    def _search(self) -> None:
        members: dict[int | str, list[int]] = defaultdict(list)
        marks = {}
        for pid in psutil.pids():
            try:
                session = os.getsid(pid)
            except OSError:
                continue
            members[session].append(pid)
            mark = self._marks.get((pid, session))
            if mark is None:
                mark = _mark_of(pid) if session else ""
            if mark is not None:
                marks[pid, session] = mark
                members[mark].append(pid)
        self._marks = marks
        self._members = members


def _mark_of(pid: int) -> str | None:
    """Return the process's mark, "" for none, or None while `exec` hides its environment."""
    try:
        environment = psutil.Process(pid).environ()
    except (psutil.Error, OSError):
        return ""
    return environment.get(MARK, "") if environment else None
