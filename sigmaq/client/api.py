"""The HTTP API as plain JSON, with safe retries, and its failures as sigmaq's errors."""

import json
import math
import time
from collections.abc import Iterator
from copy import copy
from secrets import token_hex
from typing import Any, Self
from urllib.parse import quote

import httpx

from sigmaq.client import outages
from sigmaq.client.answers import no_answer, read_answer
from sigmaq.client.outages import Backoff, OutageError, is_outage
from sigmaq.client.transport import Connections
from sigmaq.errors import InputError, UnreachableError
from sigmaq.limits import MAX_NAME_LENGTH

Document = dict[str, Any]

PAGE = 1000  # the most rows in one answer
_PAGE_BYTES = 16 * 2**20

_CONNECT_SECONDS = 10.0
# Silence may mean that a NAT has forgotten the connection, so a request that can be repeated is
# sent again after this long, and then after twice as long each time.
_RESEND_SECONDS = 20.0
_BYTES_A_SECOND = 2**20  # a large body is given more time, at this rate
# A try that fails later than this was cut off on the way rather than refused, so it is sent again
# without counting as an outage.
_CUT_OFF_SECONDS = 5.0


class Api:
    """Sends requests to one coordinator, and repeats them when that is safe.

    `timeout` is the seconds to wait for one answer, and `retry_for` is how long an outage may last.
    """

    def __init__(
        self, url: str, token: str, *, timeout: float = 600.0, retry_for: float = 5.0
    ) -> None:
        self.url = url
        self.timeout = timeout
        self.retry_for = retry_for
        self._hold: float | None = None
        self._connections = Connections(url, token)

    @property
    def _http(self) -> httpx.Client:
        return self._connections.http

    def limited(self, timeout: float, retry_for: float, *, hold: float | None = None) -> Self:
        """Return an Api that shares these connections but has other time limits.

        With `hold`, a route that can wait for news is asked to wait for up to that many seconds.
        """
        twin = copy(self)
        twin.timeout, twin.retry_for, twin._hold = timeout, retry_for, hold
        return twin

    def persistent(self) -> Self:
        """Return an Api on the same connections whose retries outlast a coordinator's restart."""
        return self.limited(self.timeout, max(self.retry_for, outages.OUTAGE_SECONDS))

    def get(self, path: str, **params: Any) -> Any:
        given = {name: value for name, value in params.items() if value is not None}
        return self._request("GET", path, repeatable=True, params=given)

    def pages(self, path: str, field: str, size: int = PAGE, **params: Any) -> Iterator[Document]:
        """Every row of a paged list, fetched as it is needed."""
        offset, limit = 0, size
        while True:
            page = self.get(path, limit=limit, offset=offset, max_size=_PAGE_BYTES, **params)
            yield from page[field]
            offset += len(page[field])
            if offset >= page["total"] or not page[field]:
                return
            # The coordinator measures every row that is asked for, also those that do not fit.
            limit = min(2 * len(page[field]), size)

    def post(
        self,
        path: str,
        body: Any = None,
        *,
        key: str | None = None,
        repeatable: bool = True,
        slow: bool = False,
    ) -> Any:
        """Every try carries the same Idempotency-Key, so that none can store the work twice.

        A request that is not `repeatable` is only tried again if it never left this machine. A
        `slow` one may take minutes that a repeat would spend again, so silence does not resend it.
        """
        headers = {"Idempotency-Key": new_key(key), "Content-Type": "application/json"}
        content = None if body is None else json.dumps(body, separators=(",", ":")).encode()
        return self._request("POST", path, repeatable, slow, content=content, headers=headers)

    def patch(self, path: str, body: Document) -> Any:
        return self._request("PATCH", path, repeatable=False, json=body)

    def delete(self, path: str) -> None:
        self._request("DELETE", path, repeatable=False)

    def close(self) -> None:
        self._connections.close()

    def _request(
        self, method: str, path: str, repeatable: bool, slow: bool = False, **options: Any
    ) -> Any:
        if self._hold is not None:
            options["headers"] = options.get("headers", {}) | {"Prefer": f"wait={self._hold:.3f}"}
        resends = repeatable and not slow and self._hold is None
        size = len(options.get("content") or b"")
        patience = _RESEND_SECONDS + size / _BYTES_A_SECOND if resends else math.inf
        answer_by, backoff, sent = time.monotonic() + self.timeout, None, False
        while True:
            began = time.monotonic()
            left = self.timeout if backoff else max(answer_by - began, 0.001)
            try:
                return self._send(method, path, min(patience, left), options)
            except OutageError as outage:
                sent = outage.sent = sent or outage.sent
                now = time.monotonic()
                if resends and sent and began + _CUT_OFF_SECONDS < now < answer_by:
                    # The coordinator may still be working on the request, so the next try waits
                    # longer.
                    patience, backoff = 2 * patience, None
                    continue
                backoff = backoff or Backoff(self.retry_for)
                if backoff.expired or (sent and not repeatable):
                    raise
            time.sleep(backoff.next_pause())

    def _send(self, method: str, path: str, seconds: float, options: dict[str, Any]) -> Any:
        """Make one try. A failure that counts as an outage is raised as OutageError."""
        try:
            answer = read_answer(self._exchange(method, path, seconds, options), self.url)
        except UnreachableError as error:
            if isinstance(error, OutageError) or not is_outage(error, self._connections.answered):
                raise
            raise OutageError(*error.args) from error
        self._connections.answered = True
        return answer

    def _exchange(
        self, method: str, path: str, seconds: float, options: dict[str, Any]
    ) -> httpx.Response:
        timeout = httpx.Timeout(seconds, connect=min(seconds, _CONNECT_SECONDS))
        try:
            return self._http.request(method, path, timeout=timeout, **options)
        except httpx.RequestError as error:
            raise no_answer(error, self.url) from error
        except (UnicodeError, httpx.InvalidURL) as error:
            raise InputError(f"a name cannot be sent to {self.url}: {error}") from None


def new_key(given: str | None) -> str:
    """The caller's idempotency key, or else a random one."""
    if given is None:
        return token_hex(16)
    if not (0 < len(given.strip()) <= MAX_NAME_LENGTH and given.isascii() and given.isprintable()):
        raise InputError(
            f"the idempotency key must be 1 to {MAX_NAME_LENGTH} printable ASCII characters"
        )
    return given.strip()


def segment(name: str) -> str:
    """Escape a name so that it is one segment of a URL's path, even if it is `a/b` or `..`."""
    return quote(name, safe="", errors="replace").replace(".", "%2E")
