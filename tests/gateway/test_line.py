import threading

import pytest
from websockets.sync.client import connect
from websockets.sync.server import serve

from sigmaq_workers.protocol.messages import LinkError
from sigmaq_workers.tunnel.line import Line
from tests.harness.waiting import wait_for


def test_a_connection_that_closes_as_it_opens_is_only_a_link_error():
    with serve(lambda _: None, "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"ws://127.0.0.1:{server.socket.getsockname()[1]}"
        with connect(url, proxy=None) as connection:
            wait_for(lambda: connection.socket.fileno() < 0)
            with pytest.raises(LinkError, match="closed as it opened"):
                Line(connection, url)
