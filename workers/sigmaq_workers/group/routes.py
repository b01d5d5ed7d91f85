"""What a worker asks of its way to its cluster, be that straight to Redis or through a gateway."""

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
    name: str  # of what is at its other end

    def new_link(self, timeout: float) -> Link: ...

    def fetch(self, job: int, digest: str, check: Callable[[], None]) -> Iterator[bytes]: ...

    def run(self, queue: str, on_wake_up: OnWakeUp, on_ready: Callable[[], None]) -> None:
        """On the main thread, until another calls `finish`."""

    def spawn(self, turn: Callable[[], None]) -> None:
        """Machines are threads, as they only wait: on a child process or on a timer."""

    def finish(self) -> None: ...
