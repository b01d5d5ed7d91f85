"""The coordinator's socket, opened first so that a port in use is reported at once."""

import errno
import socket
from ipaddress import ip_address

import psutil

from sigmaq.client.transport import is_this_machine
from sigmaq.errors import InputError
from sigmaq_cli.serving.tls import Tls

LOOPBACK = "127.0.0.1"


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        return socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                f"port {port} is in use: stop what is listening there, or pick another with --port"
            ) from None
        raise InputError(
            f"cannot listen on {host}:{port}: {error.strerror}; check --host"
        ) from None


def url_of(listener: socket.socket, tls: Tls | None = None) -> str:
    """Return the URL at which others reach the listener.

    It uses a name from the certificate where one fits, and never 0.0.0.0.
    """
    host, port = listener.getsockname()[:2]
    named = [name for name in (tls.hosts if tls else ()) if "*" not in name]
    fitting = [name for name in named if is_this_machine(name) == is_private(listener)]
    if fitting and host not in fitting:
        host = fitting[0]
    elif ip_address(host).is_unspecified:
        host = _own_address(listener.family)
    return f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"


def is_private(listener: socket.socket) -> bool:
    return ip_address(listener.getsockname()[0]).is_loopback


def _own_address(family: socket.AddressFamily) -> str:
    """Return an address of this machine, since others often cannot resolve its name."""
    up = {name for name, stats in psutil.net_if_stats().items() if stats.isup}
    interfaces = (found for name, found in psutil.net_if_addrs().items() if name in up)
    addresses = (
        ip_address(each.address) for found in interfaces for each in found if each.family == family
    )
    usable = (each for each in addresses if not (each.is_loopback or each.is_link_local))
    return str(next(usable, socket.gethostname()))
