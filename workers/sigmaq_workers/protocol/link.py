"""The operations that a worker needs of its link to Redis or to a gateway."""

from collections.abc import Sequence
from typing import Protocol

from sigmaq_workers.protocol.claims import Answer, Claim, Hold
from sigmaq_workers.protocol.messages import EncodedOutcome, Hello, Progress, Start
from sigmaq_workers.protocol.worker_link import Lease, Standing


class Link(Protocol):
    """For one thread. `WorkerLink` says what each operation means."""

    timeout: float

    def beat(self, hello: Hello, epoch: int, seq: int) -> Standing | None: ...

    def announce(self, lease: Lease, starts: Sequence[Start]) -> int: ...

    def resend(self, lease: Lease, outcomes: Sequence[EncodedOutcome]) -> int: ...

    def sync(
        self,
        lease: Lease,
        outcomes: Sequence[EncodedOutcome],
        starts: Sequence[Start],
        holds: Sequence[Hold],
    ) -> int: ...

    def show(self, lease: Lease, seq: int, outputs: Sequence[Progress], after: int) -> int: ...

    def claim(self, lease: Lease, seq: int, claim: Claim) -> Answer: ...

    def leave(self, worker: str, epoch: int, queue: str) -> None: ...
