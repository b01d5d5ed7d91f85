"""A loopback stand-in for what lies between a client and a coordinator: an edge proxy and a NAT."""

import math
import select
import socket
import threading
import time
from contextlib import suppress


class Edge:
    """It passes bytes on, WebSockets included, and answers by itself as reverse proxies do."""

    def __init__(self, port, tls=None):
        self.limit = math.inf  # seconds after which a request with no answer gets a 504
        self.instead = None  # a status and a body, with which it answers every request
        self.answered = 0  # how many requests it has answered by itself
        self.requests = []  # the first bytes of each that it has passed on
        self.swallow = lambda data: False  # whether to forget the connection once this has passed
        self._target = port
        self._tls = tls
        self._forgotten_before = 0.0
        self._closed = False
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def forget(self):
        """The connections that are open stay so, and nothing passes on them again."""
        self._forgotten_before = time.monotonic()

    def close(self):
        self._closed = True
        with suppress(OSError), self._listener:
            self._listener.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        with suppress(OSError), client, socket.create_connection(("127.0.0.1", self._target)) as to:
            for end in (client, to):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._tls:
                with self._tls.wrap_socket(client, server_side=True) as secured:
                    self._relay(secured, to)
            else:
                self._relay(client, to)

    def _relay(self, client, server):
        opened_at, asked_at, deaf = time.monotonic(), math.inf, False
        while not self._closed:
            ready, _, _ = select.select([client, server], [], [], 0.02)
            for source in ready:
                if not (data := source.recv(1 << 16)):
                    return
                if deaf or opened_at < self._forgotten_before:
                    continue
                asked_at = time.monotonic() if source is client else math.inf
                if not self.instead:
                    (server if source is client else client).sendall(data)
                    if source is client and data.startswith((b"GET ", b"POST ")):
                        self.requests.append(data)
                    deaf = source is client and self.swallow(data)
            if asked_at < math.inf and (instead := self.instead):
                self._answer(client, *instead)
                return
            if time.monotonic() - asked_at > self.limit:
                self._answer(client, 504, b"upstream request timeout")
                return

    def _answer(self, client, status, body):
        head = f"HTTP/1.1 {status} Edge\r\nConnection: close\r\nContent-Length: {len(body)}\r\n\r\n"
        client.sendall(head.encode() + body)
        self.answered += 1
        client.settimeout(1)
        client.shutdown(socket.SHUT_WR)
        while client.recv(1 << 16):  # closing with the request unread would reset the connection
            pass
