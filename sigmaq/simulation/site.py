"""One cluster's machines in virtual time."""

import heapq
import math
from collections.abc import Iterator, Sequence

from sigmaq.scheduling.dispatch import Claim, Dispatcher


class Site:
    def __init__(self, name: str, speeds: Sequence[float]) -> None:
        self.name, self.speeds, self.power = name, speeds, sum(speeds)
        self.dispatcher = Dispatcher(dict(enumerate(speeds)))
        self.retry_at = math.inf  # when a machine that left its task to a faster one asks again
        # A heap of idle machines for each speed, fastest first.
        self._idle: dict[float, list[int]] = {speed: [] for speed in sorted(set(speeds))[::-1]}
        for machine, speed in enumerate(speeds):
            self._idle[speed].append(machine)

    @property
    def idle(self) -> int:
        return sum(map(len, self._idle.values()))

    def free(self, machine: int) -> None:
        self.dispatcher.release(machine)
        heapq.heappush(self._idle[self.speeds[machine]], machine)

    def claims(self, now: float) -> Iterator[tuple[int, Claim]]:
        """Let the idle machines ask. Where one takes nothing, so would all of its speed."""
        dispatcher, self.retry_at = self.dispatcher, math.inf
        for idle in self._idle.values():
            while idle and dispatcher.waiting:
                claim = dispatcher.claim(idle[0], now)
                if claim is None:
                    self.retry_at = min(
                        self.retry_at, math.nextafter(dispatcher.retry_at, math.inf)
                    )
                    break
                yield heapq.heappop(idle), claim
