"""HTTP connections to a coordinator, with their proxy and certificate settings."""

import logging
import os
import re
import socket
import ssl
from contextlib import suppress
from functools import cache
from ipaddress import ip_address, ip_network
from urllib.request import getproxies, proxy_bypass

import httpx

from sigmaq.errors import InputError

log = logging.getLogger("sigmaq")


# Probes keep a NAT from forgetting a quiet connection, and show within 30 s that it has.
_KEEPALIVE = {"TCP_KEEPIDLE": 15, "TCP_KEEPALIVE": 15, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}
_SOCKET_OPTIONS = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)] + [
    (socket.IPPROTO_TCP, getattr(socket, name), value)
    for name, value in _KEEPALIVE.items()
    if hasattr(socket, name)
]
# A waiting thread holds a connection, so with a limit the waiters would block every other request.
_LIMITS = httpx.Limits(max_connections=None, max_keepalive_connections=20)


class Connections:
    """A pool for each process. A forked child must not share its parent's sockets or locks."""

    def __init__(self, url: str, token: str) -> None:
        self.answered = False  # whether a coordinator has ever answered at this address
        self._url = url
        self._token = token
        self._pools = {os.getpid(): _open_http(url, token)}

    @property
    def http(self) -> httpx.Client:
        pid = os.getpid()
        return self._pools.get(pid) or self._pools.setdefault(
            pid, _open_http(self._url, self._token)
        )

    def close(self) -> None:
        self.http.close()


def _open_http(url: str, token: str) -> httpx.Client:
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    if re.fullmatch("[1-9][0-9]{0,17}", job := os.environ.get("SIGMAQ_JOB_ID", "")):
        headers["Sigmaq-From-Job"] = job
    try:
        address = httpx.URL(url)
        named = proxy_for(address)
        proxy = httpx.Proxy(named, ssl_context=proxy_trust(named)) if named else None
        transport = httpx.HTTPTransport(
            trust(address), proxy=proxy, limits=_LIMITS, socket_options=_SOCKET_OPTIONS
        )
    except InputError:
        raise
    except (httpx.InvalidURL, ValueError, ImportError):
        raise InputError(
            f"cannot connect to {url}: check the URL, HTTP_PROXY and HTTPS_PROXY"
        ) from None
    if token:
        warn_if_exposed(address)
    return httpx.Client(base_url=address, headers=headers, transport=transport, trust_env=False)


def warn_if_exposed(url: httpx.URL) -> None:
    """Warn, once for each address, if a token sent to `url` would cross the network unencrypted."""
    if url.scheme == "http" and not is_this_machine(url.host):
        _warn_once(url.netloc.decode())


@cache
def _warn_once(place: str) -> None:
    # This is logged, because a program may have turned `warnings` into errors.
    log.warning(
        "the token goes to http://%s in the clear, and anyone on the way can use it: give the "
        "coordinator --tls-cert, or a proxy with TLS, and use https://",
        place,
    )


def proxy_for(url: httpx.URL) -> str | None:
    """The proxy to use for `url`. There is none for this machine, which a proxy cannot reach."""
    return None if is_this_machine(url.host) else named_proxy(url)


def named_proxy(url: httpx.URL) -> str | None:
    """The proxy that the environment names for `url`, or None if there is none or it is exempt."""
    proxies = getproxies()
    if proxy_bypass(url.netloc.decode()) or _is_exempt(url.host, proxies.get("no", "")):
        return None
    proxy = proxies.get(url.scheme) or proxies.get("all")
    return f"http://{proxy}" if proxy and "://" not in proxy else proxy


def _is_exempt(host: str, no_proxy: str) -> bool:
    """Whether NO_PROXY covers the host in a form that urllib lacks: `10.0.0.0/8`, `::1`, `*.name`.

    As in curl, a network covers only a host that is written as an address: no name is looked up.
    """
    for entry in no_proxy.lower().replace(",", " ").split():
        if entry.startswith("*") and host.endswith(entry[1:]):
            return True
        with suppress(ValueError):
            if ip_address(host) in ip_network(re.sub(r"[][]", "", entry), strict=False):
                return True
    return False


def proxy_trust(proxy: str) -> ssl.SSLContext | None:
    """The TLS context for an https:// proxy, which trusts what `trust` does, or else None."""
    address = httpx.URL(proxy)
    return trust(address) if address.scheme == "https" else None


def is_this_machine(host: str) -> bool:
    with suppress(ValueError):
        address = ip_address(host)
        address = getattr(address, "ipv4_mapped", None) or address
        return address.is_loopback or address.is_unspecified
    return host.rstrip(".").rpartition(".")[2] == "localhost"


def trust(url: httpx.URL) -> ssl.SSLContext:
    """The system's certificates or SSL_CERT_FILE's, and SIGMAQ_TLS_CA's.

    Loading them is slow, so http does not.
    """
    if url.scheme != "https":
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context = ssl.create_default_context()
    if file := os.environ.get("SIGMAQ_TLS_CA"):
        # The file may hold the coordinator's own certificate rather than an authority's.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        try:
            context.load_verify_locations(file)
        except OSError as error:
            why = (
                "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
            )
            raise InputError(f"cannot use SIGMAQ_TLS_CA={file}: {why}") from None
    return context
