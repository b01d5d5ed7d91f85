"""The gateway's WebSocket endpoint, which authenticates workers and admits their connections."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from hmac import compare_digest

from fastapi import FastAPI, HTTPException, Request, Response, WebSocket
from fastapi.responses import JSONResponse
from starlette.types import Receive, Scope, Send

from sigmaq.errors import AccessError
from sigmaq.open_files import COORDINATOR_FILES, allow_open_files
from sigmaq.text.wording import quote
from sigmaq_coordinator.gateway.allowances import MOST_WORKERS
from sigmaq_coordinator.gateway.connection import WorkerConnection
from sigmaq_coordinator.gateway.credentials import (
    HOW,
    REVOKED,
    UNCHECKED,
    Credential,
    Credentials,
    wrong_role,
)
from sigmaq_coordinator.gateway.relay import Relay
from sigmaq_coordinator.gateway.site import Site
from sigmaq_coordinator.settings import Settings
from sigmaq_db.database import Database, DatabaseError
from sigmaq_workers.protocol import wire
from sigmaq_workers.protocol.messages import SERVED_PROTOCOLS

_LEAST_PATIENCE_SECONDS = 3.0
_SHARE_OF_FILES = 4  # One site may use a quarter of the process's open files.
_NOT_UPGRADED = (
    "this address takes workers' WebSockets, and the request was not one. A proxy in front of the "
    "coordinator must use HTTP/1.1, and pass on the Upgrade and Connection headers"
)


class Gateway:
    """The ASGI application that accepts workers' WebSockets, and keeps a `Site` per cluster."""

    def __init__(self, settings: Settings, database: Database) -> None:
        self._settings = settings
        self._database = database
        self._credentials = Credentials(database, settings.lease)
        self._relay = Relay(settings.redis)
        self._sites: dict[str, Site] = {}
        # Token look-ups have their own threads, as the API's threads may all be busy.
        self._look_ups = ThreadPoolExecutor(2, "gateway-tokens")
        self._stopping = threading.Event()
        # Each worker may need two connections, as a stalled one stays open after its replacement
        # has arrived.
        self._most_connections = min(
            2 * MOST_WORKERS, allow_open_files(COORDINATOR_FILES) // _SHARE_OF_FILES
        )

    def install(self, app: FastAPI) -> None:
        app.router.add_websocket_route(wire.PATH, self)  # type: ignore[arg-type]
        app.add_route(wire.PATH, _not_upgraded, include_in_schema=False)

    def start(self) -> None:
        duties = {
            "gateway-credentials": self._credentials.keep_checking,
            "gateway-relay": self._relay.serve,
        }
        for name, work in duties.items():
            threading.Thread(target=work, args=[self._stopping], name=name, daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()
        self._look_ups.shutdown(wait=False, cancel_futures=True)
        for site in self._sites.values():
            site.close()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        socket = WebSocket(scope, receive, send)
        try:
            holder = await self._identify(socket.headers.get("authorization", ""))
            site = self._admit(holder, socket)
        except HTTPException as refusal:
            answer = JSONResponse({"detail": refusal.detail}, refusal.status_code)
            return await socket.send_denial_response(answer)
        site.connections += 1
        try:
            await socket.accept()
            patience = max(self._settings.lease, _LEAST_PATIENCE_SECONDS)
            await WorkerConnection(site, holder, self._relay, send).serve(receive, patience)
        finally:
            site.connections -= 1

    async def _identify(self, authorization: str) -> Credential:
        scheme, _, secret = authorization.partition(" ")
        if scheme.lower() != "bearer" or not secret:
            # A 401 would make the worker give up. Workers always send a token, so a proxy must have
            # removed it.
            raise HTTPException(409, "no token came: a proxy must pass on the Authorization header")
        try:
            if compare_digest(secret.encode(), self._settings.admin_token.encode()):
                raise wrong_role("admin")
            holder = self._credentials.at_hand(secret) or await asyncio.wrap_future(
                self._look_ups.submit(self._credentials.look_up, secret)
            )
        except AccessError as error:
            raise HTTPException(403, str(error)) from None
        except DatabaseError:
            raise HTTPException(503, UNCHECKED) from None
        if holder is None:
            raise HTTPException(401, REVOKED)
        return holder

    def _admit(self, holder: Credential, socket: WebSocket) -> Site:
        """Return the worker's site, after checking its cluster, protocol and connection limits."""
        asked = socket.query_params
        if (cluster := asked.get("cluster", "")) != holder.cluster:
            mismatch = f"its token is for cluster {quote(holder.cluster)}, not {quote(cluster)}"
            raise HTTPException(403, f"{mismatch}: change --cluster, or the token; {HOW}")
        if asked.get("protocol", "") not in map(str, SERVED_PROTOCOLS):
            raise HTTPException(409, "it is of another release: install the coordinator's")
        if cluster not in self._sites:
            self._sites[cluster] = Site(cluster, self._settings, self._database)
        site = self._sites[cluster]
        if site.connection_rate.wait or site.connections >= self._most_connections:
            raise HTTPException(429, "its cluster has made too many connections, or been refused")
        site.connection_rate.spend(1)
        return site


async def _not_upgraded(_: Request) -> Response:
    return JSONResponse({"detail": _NOT_UPGRADED}, 426, {"Upgrade": "websocket"})
