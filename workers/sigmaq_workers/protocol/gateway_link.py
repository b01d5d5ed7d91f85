"""What a gateway says to Redis for one cluster's workers."""

import base64
from collections.abc import Collection, Sequence
from typing import NamedTuple

import orjson

from sigmaq_workers.protocol.connection import CELERY_PREFIX, HEARTBEATS, Connection, cluster_key
from sigmaq_workers.protocol.worker_link import WorkerLink


class Place(NamedTuple):
    """What Redis holds about a worker and its cluster."""

    epoch: int  # 0 while the cluster has no state
    recorded: int
    machines: list[int] | None  # None without a lease


class GatewayLink(WorkerLink):
    def place_of(self, worker: str) -> Place:
        fields = "epoch", "recorded", f"member:{worker}"
        self._connection.set_timeout(self.timeout)
        epoch, recorded, own = self._connection.call("HMGET", cluster_key(self._cluster), *fields)
        return Place(int(epoch or 0), int(recorded or 0), own and orjson.loads(own))

    def known(self, workers: Sequence[str]) -> set[str]:
        """Return the workers that have a lease, or a heartbeat that asks for one."""
        leases = "HMGET", cluster_key(self._cluster), *(f"member:{each}" for each in workers)
        found = self._connection.call_many([leases, ("HMGET", HEARTBEATS, *workers)])
        return {worker for worker, *signs in zip(workers, *found, strict=True) if any(signs)}


class WakeUp(NamedTuple):
    queue: str
    machines: list[int]
    check_in: bool


class WakeUpLink:
    """Takes Celery's messages for workers that cannot reach it themselves. For one thread."""

    def __init__(self, url: str, timeout: float) -> None:
        self._connection = Connection(url, timeout)

    def next(self, queues: Collection[str], seconds: float) -> WakeUp | None:
        keys = (CELERY_PREFIX + queue for queue in queues)
        if not (popped := self._connection.call("BRPOP", *keys, seconds)):
            return None
        key, envelope = popped
        try:
            (machines, check_in), *_ = orjson.loads(
                base64.b64decode(orjson.loads(envelope)["body"])
            )
            return WakeUp(key.decode().removeprefix(CELERY_PREFIX), [*map(int, machines)], check_in)
        except (ValueError, TypeError, KeyError):
            # The message is another program's. A heartbeat makes up for any lost wake-up.
            return None
