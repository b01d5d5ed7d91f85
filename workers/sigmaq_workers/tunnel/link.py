"""The worker link's operations, as requests to a gateway."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import orjson

from sigmaq_workers.protocol import wire
from sigmaq_workers.protocol.claims import Answer, Claim, Grant, Hold, PrefetchedTask
from sigmaq_workers.protocol.messages import (
    Assignment,
    EncodedOutcome,
    Hello,
    LinkError,
    Progress,
    Start,
)
from sigmaq_workers.protocol.worker_link import Lease, Standing
from sigmaq_workers.tunnel.tunnel import Tunnel

_ASK_AGAIN_SECONDS = 0.25


class TunnelLink:
    """A `Link` through a tunnel. Once the worker has been refused, `beat` raises the refusal."""

    def __init__(self, tunnel: Tunnel, timeout: float) -> None:
        self.timeout = timeout
        self._tunnel = tunnel

    def beat(self, hello: Hello, epoch: int, seq: int) -> Standing | None:
        try:
            standing = self._ask("beat", hello.id, epoch, seq, hello)
        except LinkError:
            if self._tunnel.refusal:
                raise self._tunnel.refusal from None
            raise
        return Standing(*standing) if standing else None

    def announce(self, lease: Lease, starts: Sequence[Start]) -> int:
        return int(self._ask("announce", lease.worker, lease.epoch, starts))

    def resend(self, lease: Lease, outcomes: Sequence[EncodedOutcome]) -> int:
        return int(self._ask("resend", lease.worker, lease.epoch, _as_written(outcomes)))

    def sync(
        self,
        lease: Lease,
        outcomes: Sequence[EncodedOutcome],
        starts: Sequence[Start],
        holds: Sequence[Hold],
    ) -> int:
        told = _as_written(outcomes), starts, holds
        return int(self._ask("sync", lease.worker, lease.epoch, *told))

    def show(self, lease: Lease, seq: int, outputs: Sequence[Progress], after: int) -> int:
        return int(self._ask("show", lease.worker, lease.epoch, seq, outputs, after))

    def claim(self, lease: Lease, seq: int, claim: Claim) -> Answer:
        asked = claim._replace(ended=_as_written(claim.ended))
        *head, grants, prefetched = self._ask("claim", lease.worker, lease.epoch, seq, asked)
        return Answer._make(
            [
                *head,
                [Grant._make([*terms, Assignment(*fields)]) for *terms, fields in grants],
                [
                    PrefetchedTask._make([*terms, Assignment(*fields)])
                    for *terms, fields in prefetched
                ],
            ]
        )

    def leave(self, worker: str, epoch: int, queue: str) -> None:
        self._ask("leave", worker)

    def _ask(self, operation: str, worker: str, *arguments: Any) -> Any:
        return orjson.loads(self._tunnel.ask(operation, worker, *arguments, timeout=self.timeout))


def pieces(tunnel: Tunnel, job: int, digest: str, check: Callable[[], None]) -> Iterator[bytes]:
    """Yield a parcel's pieces, retrying through any outage until `check` raises."""
    for number in itertools.count():
        answer = b""
        while not answer:
            check()
            try:
                answer = tunnel.ask(
                    "piece", "", job, digest, number, timeout=tunnel.timeout, check=check
                )
            # The heartbeat logs the outage.
            except LinkError:
                time.sleep(_ASK_AGAIN_SECONDS)
        yield answer[1:]
        if answer.startswith(wire.LAST):
            return


def _as_written(outcomes: Sequence[EncodedOutcome]) -> Any:
    return [orjson.Fragment(outcome.text) for outcome in outcomes]
