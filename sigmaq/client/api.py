"""The HTTP API as plain JSON, with its failures as sigmaq's errors."""

from typing import Any

import httpx

from sigmaq.errors import InputError, UnreachableError


class Api:
    def __init__(
        self, url: str, token: str, *, timeout: float = 600.0, retry_for: float = 5.0
    ) -> None:
        self.url = url
        headers = {"Authorization": f"Bearer {token}"}
        self._http = httpx.Client(base_url=url, headers=headers, timeout=timeout, trust_env=False)

    def get(self, path: str, **params: Any) -> Any:
        return self._request("GET", path, params=params)

    def post(self, path: str, body: Any = None) -> Any:
        return self._request("POST", path, json=body)

    def close(self) -> None:
        self._http.close()

    def _request(self, method: str, path: str, **options: Any) -> Any:
        try:
            response = self._http.request(method, path, **options)
        except httpx.TransportError as error:
            raise UnreachableError(f"no coordinator answers at {self.url}: {error}") from None
        if response.is_error:
            kind = UnreachableError if response.is_server_error else InputError
            raise kind(response.json()["detail"])
        return response.json()
