"""Limits on requests, and the answers to those that cannot be served."""

from typing import Any

from fastapi import FastAPI, HTTPException, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sigmaq import limits
from sigmaq.errors import AccessError, ConflictError, InputError, NotFoundError, TooLargeError
from sigmaq_coordinator.api.schemas import Error
from sigmaq_db.database import DatabaseError, DiskFullError

# Only these routes check the token before they read the body, so only they may take a large one.
_WORKLOAD_ROUTES = ("/v1/batches", "/v1/previews")
_SMALL_BODY_BYTES = 2 * 2**20
_DISK_FULL = (
    "the database's disk is full, so this was not stored: an administrator can make room with "
    "`sigmaq prune`, or by freeing space on that disk"
)
_STATUSES = {
    AccessError: 403,
    NotFoundError: 404,
    ConflictError: 409,
    TooLargeError: 413,
    InputError: 422,
    DatabaseError: 503,
}
_MEANINGS = {
    400: "The body is not JSON.",
    401: "The token is missing or wrong.",
    403: "The token's role does not allow this, or the job is another user's.",
    404: "There is no such thing.",
    409: "The request does not fit the present state.",
    413: "The request is past a limit.",
    422: "The request breaks a rule; nothing was stored.",
    503: "The database is away, or its disk is full; try again.",
}
ERRORS: dict[int | str, dict[str, Any]] = {
    status: {"model": Error, "description": meaning} for status, meaning in _MEANINGS.items()
}


class BodyLimit:
    """Middleware that refuses an oversized body with a JSON error that states the limit."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        large = scope["path"].endswith(_WORKLOAD_ROUTES) and scope["method"] == "POST"
        limit, received = limits.MAX_BODY_BYTES if large else _SMALL_BODY_BYTES, 0
        declared = dict(scope["headers"]).get(b"content-length", b"0")

        async def counted() -> Message:
            nonlocal received
            if int(declared) <= limit:
                message = await receive()
                received += len(message.get("body", b""))
                if received <= limit:
                    return message
            raise HTTPException(413, f"the body is over the limit of {limit:,} bytes")

        return await self._app(scope, counted, send)


def install(app: FastAPI) -> None:
    app.add_middleware(BodyLimit)
    app.add_exception_handler(RequestValidationError, _invalid)
    app.add_exception_handler(ClientDisconnect, _gone)
    for kind in _STATUSES:
        app.add_exception_handler(kind, _refused)


async def _refused(_: Request, error: Exception) -> Response:
    status = next(code for kind, code in _STATUSES.items() if isinstance(error, kind))
    if isinstance(error, DiskFullError):
        return _answer(status, _DISK_FULL)
    # The cause names the database's host and user, which are not for every caller.
    return _answer(status, "the database is away: try again" if status == 503 else str(error))


async def _invalid(_: Request, error: Any) -> Response:
    finding = error.errors()[0]
    place = ".".join(map(str, finding["loc"][1:])) or finding["loc"][0]
    return _answer(422, f"{place}: {finding['msg']}")


async def _gone(_: Request, __: Exception) -> Response:
    return _answer(400, "the connection closed before the body was whole")


def _answer(status: int, message: str) -> Response:
    return JSONResponse({"detail": message.encode(errors="replace").decode()}, status)
