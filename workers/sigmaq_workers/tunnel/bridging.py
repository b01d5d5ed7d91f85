"""A plain socket in front of one with TLS, so that a second layer of TLS can be put on it.

Python cannot wrap a socket twice. The websockets library has a way of its own, but that keeps
received bytes where its poller does not see them, so any message of over 16 KiB stalls.
"""

import selectors
import socket
import ssl
import threading
from contextlib import suppress

_BYTES_AT_ONCE = 2**16  # more than a TLS record, so that none is left half read
_SEND_SECONDS = 60.0


def bridged(secured: socket.socket) -> socket.socket:
    """Return a plain socket whose bytes a thread relays through `secured`.

    Closing either socket closes the other.
    """
    near, far = socket.socketpair()
    secured.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    threading.Thread(target=_relay, args=(far, secured), name="proxy", daemon=True).start()
    return near


def _relay(plain: socket.socket, secured: socket.socket) -> None:
    with suppress(OSError), plain, secured, selectors.DefaultSelector() as selector:
        selector.register(plain, selectors.EVENT_READ, (plain, secured))
        selector.register(secured, selectors.EVENT_READ, (secured, plain))
        while all(_pass_on(*key.data) for key, _ in selector.select()):
            pass


def _pass_on(source: socket.socket, sink: socket.socket) -> bool:
    """Returns False once the source has closed."""
    source.setblocking(False)  # what has arrived may be only a part of a record
    try:
        data = source.recv(_BYTES_AT_ONCE)
    except (ssl.SSLWantReadError, ssl.SSLWantWriteError, BlockingIOError):
        return True
    sink.settimeout(_SEND_SECONDS)
    sink.sendall(data)
    return bool(data)
