"""Connections to a coordinator: through which proxy, and trusting whom."""

import os
import re
import ssl
from contextlib import suppress
from ipaddress import ip_address
from urllib.request import getproxies, proxy_bypass

import httpx

from sigmaq.errors import InputError


def open_http(url: str, token: str) -> httpx.Client:
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    if re.fullmatch("[1-9][0-9]{0,17}", job := os.environ.get("SIGMAQ_JOB_ID", "")):
        headers["Sigmaq-From-Job"] = job
    try:
        address = httpx.URL(url)
        transport = httpx.HTTPTransport(_trust(address), proxy=proxy_for(address))
    except (httpx.InvalidURL, ValueError, ImportError):
        raise InputError(
            f"cannot connect to {url}: check the URL, HTTP_PROXY and HTTPS_PROXY"
        ) from None
    return httpx.Client(base_url=address, headers=headers, transport=transport, trust_env=False)


def proxy_for(url: httpx.URL) -> str | None:
    """What the proxy variables name, except for this machine, which a proxy cannot reach."""
    if _is_this_machine(url.host) or proxy_bypass(url.netloc.decode()):
        return None
    proxies = getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    return f"http://{proxy}" if proxy and "://" not in proxy else proxy


def _is_this_machine(host: str) -> bool:
    with suppress(ValueError):
        address = ip_address(host)
        address = getattr(address, "ipv4_mapped", None) or address
        return address.is_loopback or address.is_unspecified
    return host.rstrip(".").rpartition(".")[2] == "localhost"


def _trust(url: httpx.URL) -> ssl.SSLContext:
    """The system's certificates, or SSL_CERT_FILE's. Loading them is slow, so http does not."""
    if url.scheme == "https":
        return ssl.create_default_context()
    return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
