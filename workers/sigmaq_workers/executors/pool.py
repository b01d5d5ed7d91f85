"""Warm children between calls, so that jobs which take turns each stay warm."""

import threading
import time
from collections.abc import Callable

from sigmaq_workers.executors.calls import Call, WarmChild


class Pool:
    """Holds idle children only, so any thread may retire any of them."""

    def __init__(self) -> None:
        self._idle: list[WarmChild] = []  # the last used comes last
        self._leaving: list[WarmChild] = []
        self._lock = threading.Lock()

    def take(self, call: Call) -> WarmChild | None:
        with self._lock:
            if len(self._idle) == 1:
                return self._idle.pop() if self._idle[0].suits(call) else None
            suited = [child for child in self._idle if child.suits(call)]
            if not suited:
                return None
            suited.sort(key=lambda child: (call.job in child.jobs, call.module in child.modules))
            self._idle.remove(suited[-1])
            return suited[-1]

    def put(self, child: WarmChild) -> None:
        if not child.closed:
            with self._lock:
                self._idle.append(child)

    def idle(self) -> list[WarmChild]:
        with self._lock:
            return list(self._idle)

    def make_room(self, capacity: int) -> None:
        """Retire children until one more fits within `capacity`.

        The least recently used goes first, unless half the pool has served only one call. Then the
        oldest of those goes, so that a run of one-off jobs cannot drive out the rest.
        """
        kept = self.idle()
        while kept and len(kept) >= capacity:
            used_once = [child for child in kept if child.calls == 1]
            kept.remove(used_once[0] if 2 * len(used_once) >= capacity else kept[0])
        self.retire(lambda child: child not in kept)

    def retire_idle(self, seconds: float) -> None:
        now = time.monotonic()
        self.retire(lambda child: now - child.used_at >= seconds)

    def retire(self, unwanted: Callable[[WarmChild], bool] = lambda _: True) -> bool:
        """Close the unwanted children, and say whether there were any.

        This waits for those that another thread is closing too, as they still hold their GPUs.
        """
        with self._lock:
            leaving = [child for child in (*self._idle, *self._leaving) if unwanted(child)]
            self._leaving += [child for child in self._idle if child in leaving]
            self._idle = [child for child in self._idle if child not in leaving]
        for child in leaving:
            child.close()
        with self._lock:
            self._leaving = [child for child in self._leaving if child not in leaving]
        return bool(leaving)
