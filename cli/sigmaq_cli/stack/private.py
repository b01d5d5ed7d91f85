"""The process behind `sigmaq.local()`: a stack that lasts as long as its parent.

It reads one line of JSON, and answers with one: where the stack is, or why there is none.
"""

import json
import os
import select
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from secrets import token_urlsafe
from tempfile import TemporaryDirectory

from sigmaq.errors import SigmaqError
from sigmaq.model import Cluster
from sigmaq.signals import on_stop
from sigmaq_cli.options import Planning
from sigmaq_cli.output import print_json
from sigmaq_cli.stack.embedded import embedded_stack

_LOOK_SECONDS = 0.25
_stopping = threading.Event()


def serve() -> None:
    order = json.loads(sys.stdin.readline())
    on_stop(_interrupt_once)
    threading.Thread(target=_stop_with, args=[order["parent"]], daemon=True).start()
    clusters = [Cluster(**cluster) for cluster in order["clusters"]]
    token = token_urlsafe(32)
    with (
        TemporaryDirectory(prefix="sigmaq-") as folder,
        embedded_stack(
            Path(folder), token, clusters, Planning(), import_path=order["import_path"]
        ) as stack,
    ):
        on_stop(_interrupt_once)  # The stack has put its own handler there while it started.
        print_json({"url": stack.url, "token": token})
        while True:
            stack.sleep(1.0)


def _interrupt_once(*_: object) -> None:
    """Raise `KeyboardInterrupt` for the first stop signal only.

    A supervisor's signal may come together with the parent's death, and the second of them must not
    kill tasks that are saving their work.
    """
    if not _stopping.is_set():
        _stopping.set()
        raise KeyboardInterrupt


def _stop_with(parent: int) -> None:
    """Stop the stack when standard input has more data or closes, or when the parent dies.

    The parent is checked too, because a fork of it may keep the pipe open after its death.
    """
    while os.getppid() == parent and not select.select([sys.stdin], [], [], _LOOK_SECONDS)[0]:
        pass
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt, BrokenPipeError):
        try:
            serve()
        except SigmaqError as error:
            print_json({"error": str(error)})
