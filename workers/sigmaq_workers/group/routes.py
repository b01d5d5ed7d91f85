"""The interface of a worker's route to its cluster: straight to Redis, or through a gateway."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from sigmaq_workers.protocol.link import Link

OnWakeUp = Callable[[Collection[int], bool], None]


@dataclass(frozen=True)
class GatewayAddress:
    urls: Sequence[str]
    token: str = field(repr=False)


class Route(Protocol):
    # What the route leads to, as log lines name it.
    name: str

    def new_link(self, timeout: float) -> Link: ...

    def fetch(self, job: int, digest: str, check: Callable[[], None]) -> Iterator[bytes]: ...

    def run(self, queue: str, on_wake_up: OnWakeUp, on_ready: Callable[[], None]) -> None:
        """Deliver wake-ups, blocking the main thread until another thread calls `finish`."""

    def spawn(self, turn: Callable[[], None]) -> None:
        """Run `turn` on a pool thread. Threads suffice, as machines only wait for children."""

    def finish(self) -> None: ...
