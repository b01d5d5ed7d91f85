"""JSON responses that skip validation against their model, as they can be very long."""

import logging
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import orjson
from fastapi import Response
from fastapi.responses import StreamingResponse
from starlette.types import Send

from sigmaq.errors import SigmaqError
from sigmaq_db.submissions import Accepted

log = logging.getLogger(__name__)


class _Stream(StreamingResponse):
    async def stream_response(self, send: Send) -> None:
        try:
            await super().stream_response(send)
        except SigmaqError as error:
            # The status has already been sent, so the answer is left unfinished.
            log.warning("broke off a long answer: %s", error)


def json_response(document: Any, status: int = 200) -> Response:
    return Response(orjson.dumps(document), status, media_type="application/json")


def streamed_response(field: str, pieces: Iterable[list[Any]], **others: Any) -> Response:
    """An object whose `field` lists the rows of all the pieces, with few in memory at a time.

    If a piece cannot be read, the connection breaks, so no client takes a part for the whole.
    """
    remaining = filter(None, pieces)
    first = list(islice(remaining, 2))
    if len(first) < 2:
        return json_response({field: list(chain(*first)), **others})

    def parts() -> Iterator[bytes]:
        yield orjson.dumps(others | {field: []}).removesuffix(b"]}")
        for place, rows in enumerate(chain(first, remaining)):
            yield (b"," if place else b"") + orjson.dumps(rows)[1:-1]
        yield b"]}"

    return _Stream(parts(), media_type="application/json")


def accepted_response(accepted: Accepted, **others: Any) -> Response:
    jobs = [{"id": id, "name": name} for id, name in accepted.jobs]
    return json_response({"id": accepted.id, "jobs": jobs, **others}, 201)
