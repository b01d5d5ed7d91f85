"""A worker's end of the gateway with no worker behind it, so that it can say anything."""

import threading
import time
from contextlib import suppress
from uuid import uuid4

import orjson

from sigmaq_workers.protocol import wire
from sigmaq_workers.protocol.claims import Claim
from sigmaq_workers.protocol.messages import PROTOCOL, Hello, LinkError, encode
from sigmaq_workers.protocol.wire import Status
from sigmaq_workers.protocol.worker_link import Standing
from sigmaq_workers.tunnel.dialling import Dialler
from sigmaq_workers.tunnel.line import Line
from tests.harness.waiting import wait_for


class Puppet:
    def __init__(self, url, token, cluster, /, **hello):
        self.id = uuid4().hex
        plain = Hello(
            self.id, "puppet", cluster, [1.0], ["--allow-commands"], "", False, 0, PROTOCOL
        )
        self.hello = plain._replace(**hello)
        self.standing = None
        self.tickets = 0
        self._beating = threading.Lock()
        self._dialler = Dialler(url, token, cluster)
        self._connect()

    def reconnects(self):
        with suppress(LinkError):
            self._connect()
            return True

    def _connect(self):
        self.connection = self._dialler.dial(30)
        self._line = Line(self.connection, self._dialler.url)
        self._listener = threading.Thread(target=self._line.listen, args=[lambda *_: None])
        self._listener.daemon = True
        self._listener.start()

    @property
    def is_open(self):
        return self._listener.is_alive()

    def say(self, lane, text):
        reply = self._line.ask(lane, text, timeout=30)
        status, body = Status(reply[:1]), reply[1:]
        return status, orjson.loads(body) if status is Status.DONE and body[
            :1
        ] not in b"+." else body

    def ask(self, operation, *arguments):
        return self.say(wire.LANES[operation], encode((operation, self.id, *arguments)))

    def beat(self, seq=0):
        with self._beating:
            self.hello = self.hello._replace(beat=self.hello.beat + 1)
            status, body = self.ask(
                "beat", self.standing.epoch if self.standing else 0, seq, self.hello
            )
        if status is Status.DONE and body:
            self.standing = Standing(*body)
            self.hello = self.hello._replace(admitted=True)
        return status, body

    def join(self):
        def has_lease():
            self.beat()
            return self.standing or time.sleep(0.1)

        wait_for(has_lease, 60, "a lease")
        self.ask("sync", self.standing.epoch, [], [], [])
        return self

    def claim(self, seq=0, **fields):
        self.tickets += 1
        return self.ask("claim", self.standing.epoch, seq, Claim(self.tickets)._replace(**fields))

    def close(self):
        self.connection.close()
