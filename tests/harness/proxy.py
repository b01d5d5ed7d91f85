import math
import queue
import socket
import threading
import time
from contextlib import suppress


class Proxy:
    """A loopback proxy that can delay, stall, and lose what it is told to.

    `on_request(data)` may return "lose" (never deliver it) or "lose reply" (deliver it, and
    swallow all that comes back on that connection).
    """

    def __init__(self, port, delay=0.0):
        self.target = port  # of new connections
        self._delay = delay
        self.bytes_a_second = math.inf  # towards the server, on each connection
        self.bytes_a_second_back = math.inf
        self.largest_burst = 0  # bytes that a client has sent without a reply between them
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.on_request = lambda data: None
        self._links = []
        self._stalled = False
        _background(self._accept)

    def stall(self):
        """Connections stay open, and nothing on them ever arrives again."""
        self._stalled = True
        for link in self._links:
            link.dead = True

    def recover(self):
        """New connections work again."""
        self._stalled = False

    @property
    def connections(self):
        """How many it has taken."""
        return len(self._links)

    def close(self):
        for each in [self._listener, *(end for link in self._links for end in link.ends)]:
            _shut(each)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    server = socket.create_connection(("127.0.0.1", self.target))
                except OSError:
                    client.close()
                    continue
                link = _Link(client, server, self._stalled)
                self._links.append(link)
                _background(self._pump, link, client, server, self._admit_request)
                _background(self._pump, link, server, client, self._admit_reply)

    def _admit_request(self, link, data):
        time.sleep(len(data) / self.bytes_a_second)
        link.burst += len(data)
        self.largest_burst = max(self.largest_burst, link.burst)
        verdict = self.on_request(data)
        link.deaf |= verdict == "lose reply"
        return verdict != "lose"

    def _admit_reply(self, link, data):
        time.sleep(len(data) / self.bytes_a_second_back)
        link.burst = 0
        return not link.deaf

    def _pump(self, link, source, sink, admit):
        in_flight = queue.SimpleQueue()
        _background(_deliver, in_flight, sink)
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if not link.dead and admit(link, data):
                    in_flight.put((time.monotonic() + self._delay, data))
        in_flight.put((0.0, b""))


class _Link:
    def __init__(self, client, server, dead):
        self.ends, self.dead, self.deaf = (client, server), dead, False
        self.burst = 0
        for end in self.ends:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _deliver(in_flight, sink):
    with suppress(OSError):
        while (item := in_flight.get())[1]:
            time.sleep(max(0.0, item[0] - time.monotonic()))
            sink.sendall(item[1])
    _shut(sink)


def _shut(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()


def _background(function, *args):
    threading.Thread(target=function, args=args, daemon=True).start()
