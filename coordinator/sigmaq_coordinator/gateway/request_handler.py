"""Carries out a site's requests, for its own cluster and each worker's own machines."""

import hashlib
import threading
from collections.abc import Iterable, Sequence
from itertools import chain

from sigmaq_coordinator.gateway.allowances import ITEM_BYTES, Bucket, Reports, Size, WorkerRegistry
from sigmaq_coordinator.gateway.requests import BreachError
from sigmaq_coordinator.settings import Settings
from sigmaq_db import parcels
from sigmaq_db.database import Database
from sigmaq_workers.protocol import wire
from sigmaq_workers.protocol.claims import Answer, Claim, Hold
from sigmaq_workers.protocol.gateway_link import GatewayLink
from sigmaq_workers.protocol.messages import (
    EncodedOutcome,
    Hello,
    Progress,
    StaleError,
    Start,
    encode,
)
from sigmaq_workers.protocol.parcel_link import NoSuchParcelError
from sigmaq_workers.protocol.worker_link import Lease, Standing

# A task's first attempts are bounded by what users submit. A site can make later ones without end,
# as handing a task back draws on no budget, and each is a row in SQL.
FREE_ATTEMPTS = 10
_LEAST_TIMEOUT_SECONDS = 0.4


def worker_id(token: str, given: str) -> str:
    """Derive a worker's id from its token and its own secret, `given`.

    The id is the same at every coordinator, and no one can act as a worker without both secrets.
    """
    return hashlib.sha256(f"{token}\0{given}".encode()).hexdigest()[:32]


def queue_of(worker: str) -> str:
    return f"gateway.{worker}"


class RequestHandler:
    """Has one method for each operation that a site may request.

    The methods run on the site's threads. Their `worker` argument always comes from `worker_id`.
    """

    def __init__(self, cluster: str, settings: Settings, database: Database) -> None:
        self._cluster = cluster
        self._settings = settings
        self._database = database
        self._own = threading.local()
        self._reports = Reports()
        self._registry = WorkerRegistry()
        self._departures = Bucket(rate=10, burst=1_000)
        self._repeats = Bucket(rate=128 * 1024, burst=32 * 2**20)

    def beat(self, worker: str, epoch: int, seq: int, hello: Hello) -> Standing | None:
        hello = hello._replace(id=worker, cluster=self._cluster, queue=queue_of(worker))
        steady = hello._replace(admitted=False, beat=0, lifetime=None)
        self._registry.admit(worker, Size(len(hello.speeds), len(encode(steady))), self._link.known)
        if standing := self._link.beat(hello, epoch, self._reports.vouched(epoch, seq)):
            self._reports.note(standing.epoch, standing.seq)
        return standing

    def leave(self, worker: str) -> None:
        self._departures.take(1, "many workers are leaving, so this one's lease will run out")
        self._link.leave(worker, self._link.place_of(worker).epoch, queue_of(worker))

    def announce(self, worker: str, epoch: int, starts: Sequence[Start]) -> int:
        seq = self._link.announce(self._lease(worker, epoch, starts=starts), starts)
        self._reports.note(epoch, seq, _size(starts))
        return seq

    def resend(self, worker: str, epoch: int, outcomes: Sequence[EncodedOutcome]) -> int:
        seq = self._link.resend(self._lease(worker, epoch, outcomes), outcomes)
        self._reports.note(epoch, seq, _size([], outcomes))
        return seq

    def sync(
        self,
        worker: str,
        epoch: int,
        outcomes: Sequence[EncodedOutcome],
        starts: Sequence[Start],
        holds: Sequence[Hold],
    ) -> int:
        lease = self._lease(worker, epoch, outcomes, starts, _held(holds))
        seq = self._link.sync(lease, outcomes, starts, holds)
        self._reports.note(epoch, seq, _size(starts, outcomes))
        return seq

    def show(
        self, worker: str, epoch: int, seq: int, outputs: Sequence[Progress], after: int
    ) -> int:
        lease = self._lease(worker, epoch, machines=(each.start.machine for each in outputs))
        if sent := self._link.show(lease, self._reports.vouched(epoch, seq), outputs, after):
            self._reports.note(epoch, sent, _size(outputs) + len(encode(outputs)))
        return sent

    def claim(self, worker: str, epoch: int, seq: int, claim: Claim) -> Answer:
        # A hold on top of another would leave counts behind in Redis that nothing takes back.
        claim = claim._replace(changed=list({*claim.changed, *_held(claim.holds)}))
        named = chain(claim.changed, claim.away, claim.idle)
        lease = self._lease(worker, epoch, claim.ended, claim.started, named)
        answer = self._link.claim(lease, self._reports.vouched(epoch, seq), claim)
        told = [*claim.started, *claim.returned, *answer.grants, *answer.prefetched]
        self._reports.note(
            epoch, answer.seq, _size(told, claim.ended) if told or claim.ended else 0
        )
        return answer

    def piece(self, _: str, job: int, digest: str, number: int) -> bytes:
        with self._database.read() as connection:
            found = parcels.piece(connection, self._cluster, job, digest, number)
        if found is None:
            raise NoSuchParcelError(f"the coordinator has no parcel {digest} for job {job}")
        return (wire.LAST if found.last else wire.MORE) + found.content

    def _lease(
        self,
        worker: str,
        epoch: int,
        outcomes: Sequence[EncodedOutcome] = (),
        starts: Sequence[Start] = (),
        machines: Iterable[int] = (),
    ) -> Lease:
        """Return the worker's lease, after checking that it may make this report now.

        The epoch must be current, the machines must be its own, and the site must be within its
        limits.
        """
        place = self._link.place_of(worker)
        if place.machines is None or place.epoch != epoch:
            raise StaleError
        own = set(place.machines)
        every_start = [*starts, *(outcome.start for outcome in outcomes)]
        used = (number for start in every_start for number in (start.machine, *start.others))
        if not own.issuperset(chain(machines, used)):
            raise BreachError("it names a machine that is not its own")
        self._reports.require_room(epoch, place.recorded)
        if late := [start for start in every_start if start.attempt > FREE_ATTEMPTS]:
            ended = [outcome for outcome in outcomes if outcome.start.attempt > FREE_ATTEMPTS]
            self._repeats.take(_size(late, ended), "the cluster repeats tasks too fast")
        return Lease(worker, epoch, place.machines)

    @property
    def _link(self) -> GatewayLink:
        if not hasattr(self._own, "link"):
            # This timeout is shorter than the worker's own, so that the worker is told the cause.
            timeout = max(self._settings.lease / 4, _LEAST_TIMEOUT_SECONDS)
            self._own.link = GatewayLink(self._settings.redis, self._cluster, timeout)
        return self._own.link  # type: ignore[no-any-return]


def _held(holds: Sequence[Hold]) -> list[int]:
    """Return the machines of all the holds. No machine may be in two of them."""
    machines = [number for hold in holds for number in hold.machines]
    if len(set(machines)) < len(machines):
        raise BreachError("it says that a machine runs two tasks")
    return machines


def _size(items: Sequence[object], outcomes: Sequence[EncodedOutcome] = ()) -> int:
    """Return the bytes that one report counts for against the site's limits."""
    return ITEM_BYTES * (1 + len(items) + len(outcomes)) + sum(len(each.text) for each in outcomes)
