"""One cluster's limits and threads in the gateway, which keep it from delaying other clusters."""

import asyncio
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from sigmaq_coordinator.gateway.allowances import Bucket
from sigmaq_coordinator.gateway.credentials import REVOKED, UNCHECKED, Credential
from sigmaq_coordinator.gateway.request_handler import RequestHandler, worker_id
from sigmaq_coordinator.gateway.requests import BreachError, Request, read_request
from sigmaq_coordinator.settings import Settings
from sigmaq_db.database import Database, DatabaseError
from sigmaq_workers.protocol.messages import LinkError, StaleError, encode
from sigmaq_workers.protocol.parcel_link import NoSuchParcelError
from sigmaq_workers.protocol.wire import Lane, Status
from sigmaq_workers.protocol.worker_link import ExpelledError

log = logging.getLogger(__name__)

MOST_HELD_BYTES = 64 * 2**20
_THREADS = 4
_SHARE_OF_A_CORE = 0.5
_QUICK_SECONDS = 0.05  # what a request takes beyond this is put down to its work in Redis
_CONNECTIONS_PER_BREACH = 100


class Reply(NamedTuple):
    status: Status
    body: bytes = b""
    worker: str | None = None  # whose request it was


class Site:
    """The state that one cluster's connections share. Call its public methods on the event loop."""

    def __init__(self, cluster: str, settings: Settings, database: Database) -> None:
        self.cluster = cluster
        self.connections = 0
        self.held_bytes = 0  # of requests and replies on their way
        self.connection_rate = Bucket(rate=100, burst=4_000)
        # `effort` counts seconds of work. Its waits are capped so that none costs a worker its
        # lease.
        self.effort = Bucket(_SHARE_OF_A_CORE, burst=1.0, longest_wait=settings.lease / 8)
        self._handler = RequestHandler(cluster, settings, database)
        self._request_threads = ThreadPoolExecutor(_THREADS, "gateway")
        # Parcels are read from SQL on a separate thread, so that no heartbeat waits behind them.
        self._parcel_thread = ThreadPoolExecutor(1, "gateway-parcels")

    def submit(self, holder: Credential, lane: Lane, text: bytes) -> asyncio.Future[Reply]:
        threads = self._parcel_thread if lane is Lane.PARCEL else self._request_threads
        return asyncio.get_running_loop().run_in_executor(threads, self._serve, holder, lane, text)

    def breach(self, holder: Credential, error: BreachError) -> Reply:
        """Log a breach of the protocol, charge the site for it, and return the refusal."""
        self.connection_rate.spend(_CONNECTIONS_PER_BREACH)
        about = {"cluster": self.cluster}
        log.warning("refused a worker with the token %s: %s", holder.name, error, extra=about)
        return Reply(Status.REFUSED, str(error).encode())

    def close(self) -> None:
        for threads in (self._request_threads, self._parcel_thread):
            threads.shutdown(wait=False, cancel_futures=True)

    def _serve(self, holder: Credential, lane: Lane, text: bytes) -> Reply:
        if wait := self.effort.wait:
            time.sleep(wait)
        began, worked = time.monotonic(), time.thread_time()
        try:
            reply = self._reply(holder, read_request(lane, text))
        except BreachError as error:
            reply = self.breach(holder, error)
        waited = time.monotonic() - began - _QUICK_SECONDS if lane is Lane.CLAIM else 0.0
        self.effort.spend(max(time.thread_time() - worked, waited))
        return reply

    def _reply(self, holder: Credential, request: Request) -> Reply:
        worker = worker_id(holder.secret, request.worker)
        if holder.revoked and request.worker:  # a request for a parcel names none
            # If Redis cannot be told, the worker is removed when its lease runs out.
            with suppress(LinkError):
                self._handler.leave(worker)
            return Reply(Status.REFUSED, REVOKED.encode())
        if holder.revoked or not holder.is_fresh:
            return Reply(Status.LATER, UNCHECKED.encode())
        try:
            answer = getattr(self._handler, request.operation)(worker, *request.arguments)
        except StaleError:
            return Reply(Status.STALE)
        except ExpelledError:
            return Reply(Status.EXPELLED)
        except NoSuchParcelError as error:
            return Reply(Status.NO_PARCEL, str(error).encode())
        except DatabaseError:
            return Reply(Status.LATER, b"the coordinator's database is away")
        except LinkError as error:
            # Redis's own errors name its address, which is not for sites.
            why = "the coordinator's Redis is away" if error.__cause__ else str(error)
            return Reply(Status.LATER, why.encode())
        if isinstance(answer, bytes):
            return Reply(Status.DONE, answer)
        return Reply(Status.DONE, encode(answer), worker)
