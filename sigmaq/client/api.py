"""The HTTP API as plain JSON, with safe retries, and its failures as sigmaq's errors."""

import json
import random
import time
from collections.abc import Iterator
from copy import copy
from secrets import token_hex
from typing import Any, Self
from urllib.parse import quote

import httpx

from sigmaq.client.answers import OutageError, no_answer, read_answer
from sigmaq.client.transport import open_http
from sigmaq.errors import InputError
from sigmaq.limits import MAX_NAME_LENGTH

Document = dict[str, Any]

PAGE = 1000  # the most rows in one answer

_CONNECT_SECONDS = 10.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0


class Api:
    """`timeout` is for one answer; `retry_for` is how long an outage may last, in seconds."""

    def __init__(
        self, url: str, token: str, *, timeout: float = 600.0, retry_for: float = 5.0
    ) -> None:
        self.url = url
        self.timeout = timeout
        self.retry_for = retry_for
        self._http = open_http(url, token)

    def limited(self, timeout: float, retry_for: float) -> Self:
        """The same connections, with other limits."""
        twin = copy(self)
        twin.timeout, twin.retry_for = timeout, retry_for
        return twin

    def get(self, path: str, **params: Any) -> Any:
        given = {name: value for name, value in params.items() if value is not None}
        return self._request("GET", path, repeatable=True, params=given)

    def pages(self, path: str, field: str, size: int = PAGE, **params: Any) -> Iterator[Document]:
        """Every row of a paged list, fetched as it is needed."""
        offset = 0
        while True:
            page = self.get(path, limit=size, offset=offset, **params)
            yield from page[field]
            offset += size
            if offset >= page["total"]:
                return

    def post(
        self,
        path: str,
        body: Any = None,
        *,
        key: str | None = None,
        repeatable: bool = True,
        headers: dict[str, str] | None = None,
    ) -> Any:
        """Every try carries the same Idempotency-Key, so that none can store the work twice.

        A request that is not `repeatable` is only tried again if it never left this machine.
        """
        headers = {
            "Idempotency-Key": new_key(key),
            "Content-Type": "application/json",
            **(headers or {}),
        }
        content = None if body is None else json.dumps(body, separators=(",", ":")).encode()
        return self._request("POST", path, repeatable, content=content, headers=headers)

    def patch(self, path: str, body: Document) -> Any:
        return self._request("PATCH", path, repeatable=False, json=body)

    def delete(self, path: str) -> None:
        self._request("DELETE", path, repeatable=False)

    def close(self) -> None:
        self._http.close()

    def _request(self, method: str, path: str, repeatable: bool, **options: Any) -> Any:
        pause, deadline, sent = _FIRST_PAUSE, None, False
        while True:
            try:
                return self._send(method, path, options)
            except OutageError as outage:
                deadline = deadline or time.monotonic() + self.retry_for
                left = deadline - time.monotonic()
                sent = outage.sent = sent or outage.sent
                if left <= 0 or (sent and not repeatable):
                    raise
            # The jitter keeps many clients from coming back at the same moment.
            time.sleep(min(left, pause * random.uniform(0.5, 1.0)))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _send(self, method: str, path: str, options: dict[str, Any]) -> Any:
        timeout = httpx.Timeout(self.timeout, connect=min(self.timeout, _CONNECT_SECONDS))
        try:
            response = self._http.request(method, path, timeout=timeout, **options)
        except httpx.RequestError as error:
            raise no_answer(error, self.url) from error
        except (UnicodeError, httpx.InvalidURL) as error:
            raise InputError(f"a name cannot be sent to {self.url}: {error}") from None
        return read_answer(response, self.url)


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
    """A name as one part of a path, even if it is `a/b` or `..`."""
    return quote(name, safe="", errors="replace").replace(".", "%2E")
