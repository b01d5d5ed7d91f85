"""Opens the WebSocket, or says why it cannot be opened."""

import logging
import socket
import ssl
from contextlib import closing
from urllib.parse import urlencode

import httpx
import orjson
from websockets.exceptions import InvalidProxy, InvalidStatus, ProxyError, WebSocketException
from websockets.http11 import Response
from websockets.proxy import parse_proxy
from websockets.sync.client import ClientConnection, reconnect
from websockets.sync.utils import Deadline

from sigmaq.client.answers import own_words, tls_hint, untrusted
from sigmaq.client.api import Api
from sigmaq.client.outages import is_temporary
from sigmaq.client.transport import (
    is_this_machine,
    named_proxy,
    proxy_for,
    proxy_trust,
    trust,
    warn_if_exposed,
)
from sigmaq.errors import AccessError, InputError, SigmaqError, UnreachableError
from sigmaq_workers.protocol import wire
from sigmaq_workers.protocol.messages import PROTOCOL, LinkError
from sigmaq_workers.tunnel.bridging import bridged

_CHECK = "check --url"
_LOOK_SECONDS = 5.0

# At the debug level the library would log the token, and every task's output.
_SILENT = logging.Logger("websockets", logging.CRITICAL)


class _Direct(reconnect):
    """Connects without following redirects, and supports TLS through a proxy that uses TLS."""

    def process_redirect(self, exc: Exception) -> Exception:
        # A site must take code to run only from the address that it was given.
        return exc

    def open_socket(self, deadline: Deadline) -> socket.socket:
        opened = super().open_socket(deadline)
        if self.proxy_ssl is None:
            return opened
        self.proxy_ssl = None  # from here on the library has a plain socket
        return bridged(opened)


class Dialler:
    """Connects to one coordinator's gateway, with the client's rules for proxies and trust."""

    def __init__(self, url: str, token: str, cluster: str) -> None:
        self.url = url
        self._token = token
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL as error:
            raise InputError(f"cannot connect to {url} ({error}): {_CHECK}") from None
        self._trust = trust(address) if address.scheme == "https" else None
        self._proxy = _proxy_for(address)
        self._proxy_trust = proxy_trust(self._proxy) if self._proxy else None
        query = urlencode({"cluster": cluster, "protocol": PROTOCOL})
        self._uri = f"ws{str(address).removeprefix('http')}{wire.PATH}?{query}"
        warn_if_exposed(address)

    def dial(self, timeout: float) -> ClientConnection:
        """Raises LinkError for what may pass by itself, AccessError if the coordinator refuses the
        token, and UnreachableError for a fault in how things are set up."""
        try:
            connection = _Direct(
                self._uri,
                ssl=self._trust,
                proxy=self._proxy,
                proxy_ssl=self._proxy_trust,
                additional_headers={"Authorization": f"Bearer {self._token}"},
                compression=None,
                open_timeout=timeout,
                close_timeout=0,
                # Heartbeats already detect a dead connection.
                ping_interval=None,
                max_size=wire.LARGEST_FRAME,
                logger=_SILENT,
            ).connect()
        except InvalidStatus as error:
            raise self._refusal(error.response) from None
        except ssl.SSLCertVerificationError as error:
            whose = f"{self.url}, or of its proxy," if self._proxy_trust else self.url
            raise untrusted(error, whose) from None
        except (OSError, EOFError, WebSocketException) as error:
            raise LinkError(self._silence(error)) from error
        return connection.__enter__()

    def _silence(self, error: Exception) -> str:
        """Return the message for a connection that got no HTTP answer."""
        if isinstance(error, ssl.SSLError) and not self._proxy_trust:
            return f"TLS with {self.url} failed ({error.reason}): if it serves none, use http://"
        if isinstance(error, WebSocketException) and not isinstance(error, ProxyError):
            return f"{self.url} gave no HTTP answer: {_CHECK}{tls_hint(self.url)}"
        if not self._proxy:
            return f"no coordinator answers at {self.url} ({error}): start it, or {_CHECK}"
        proxy = parse_proxy(self._proxy)
        return (
            f"cannot reach {self.url} through the proxy at {proxy.host}:{proxy.port} ({error}): "
            f"{_CHECK}, HTTPS_PROXY and NO_PROXY"
        )

    def _refusal(self, response: Response) -> Exception:
        """Return the error to raise for an HTTP answer that is not a WebSocket upgrade."""
        status, detail = response.status_code, _detail(response)
        said = f"{status} {response.reason_phrase}".strip()
        if is_temporary(status):
            return LinkError(f"{self.url} cannot serve this worker now ({detail or said})")
        if detail and status in (401, 403):
            return AccessError(f"{self.url} refused this worker: {detail}")
        if detail and status in (409, 426):
            return UnreachableError(f"{self.url} refused this worker: {detail}")
        if elsewhere := response.headers.get_all("Location"):
            return UnreachableError(f"{self.url} redirects to {elsewhere[0]}: {_CHECK}")
        if self._is_a_coordinator():
            return UnreachableError(
                f"the coordinator at {self.url} has no gateway (it answered {said}): upgrade it, "
                f"or use --redis. If it is of this release, a proxy is keeping {wire.PATH} from it"
            )
        return UnreachableError(
            f"what listens at {self.url} is not a sigmaq coordinator (it answered {said}): "
            f"{_CHECK}, and its path"
        )

    def _is_a_coordinator(self) -> bool:
        try:
            with closing(Api(self.url, "", timeout=_LOOK_SECONDS, retry_for=0.0)) as api:
                return "planning" in api.get("/healthz")
        except SigmaqError:
            return False


def _proxy_for(address: httpx.URL) -> str | None:
    """Return the proxy to use, if any.

    The rules are the client's, except that a proxy on this machine is also used for an https
    address on this machine.
    """
    proxy = named_proxy(address) if address.scheme == "https" else proxy_for(address)
    try:
        found = parse_proxy(proxy) if proxy else None
    except (InvalidProxy, ValueError):  # their messages may quote a password
        found = None
    if is_this_machine(address.host) and not (found and is_this_machine(found.host)):
        return None
    if proxy and not (found and found.scheme.startswith("http")):
        raise InputError(
            "a worker's proxy must look like http://[USER:PASSWORD@]HOST:PORT, or the same with "
            "https://: check HTTPS_PROXY, HTTP_PROXY and ALL_PROXY"
        )
    return proxy


def _detail(response: Response) -> str | None:
    try:
        return own_words(orjson.loads(response.body))
    except (ValueError, TypeError):
        return None
