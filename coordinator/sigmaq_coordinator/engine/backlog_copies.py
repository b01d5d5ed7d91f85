"""Hands copies of the planner's backlog to dry runs, so that they need not read it from SQL."""

import threading
from collections.abc import Collection
from concurrent.futures import Future
from typing import NamedTuple

from sigmaq.backlog.backlog import Backlog
from sigmaq_coordinator.state.ledger import Ledger


class BacklogCopy(NamedTuple):
    backlog: Backlog
    has_workers: dict[str, bool]  # by cluster, for every known one

    @classmethod
    def of(cls, ledger: Ledger, parents: Collection[int]) -> "BacklogCopy":
        """Copy the ledger's backlog, so that jobs added to the copy may wait for `parents`."""
        has_workers = {
            name: bool(ledger.eligibility.workers_in_use(name)) for name in ledger.clusters
        }
        return cls(ledger.backlog.copy_for_planning(parents), has_workers)


CopyRequests = dict[Future[BacklogCopy], Collection[int]]


class BacklogCopies:
    """Any thread may ask. The engine's thread, which owns the ledger, makes the copies."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._requests: CopyRequests = {}

    def ask(self, parents: Collection[int]) -> Future[BacklogCopy]:
        request: Future[BacklogCopy] = Future()
        with self._lock:
            self._requests[request] = parents
        return request

    def withdraw(self, request: Future[BacklogCopy]) -> None:
        with self._lock:
            self._requests.pop(request, None)

    def waiting(self) -> CopyRequests:
        """Return the open requests.

        The engine calls this before it reads its notices, so that each copy has all the work that
        was accepted before the copy was requested.
        """
        with self._lock:
            return self._requests.copy()

    def answer(self, requests: CopyRequests, ledger: Ledger) -> None:
        for request, parents in requests.items():
            request.set_result(BacklogCopy.of(ledger, parents))
            self.withdraw(request)
