"""The coordinator's socket, opened first so that a port in use is reported at once."""

import errno
import socket

from sigmaq.errors import InputError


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


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
