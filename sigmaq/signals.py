"""The signals that ask a service to stop."""

import signal
from collections.abc import Callable
from types import FrameType
from typing import Any


def on_stop(handler: Callable[[int, FrameType | None], object]) -> dict[signal.Signals, Any]:
    """Handle SIGINT, SIGTERM and, except under `nohup`, SIGHUP. Returns the earlier handlers."""

    def hang_up(number: int, frame: FrameType | None) -> None:
        # A closing terminal sends SIGHUP twice, and the second must not count as "stop now".
        signal.signal(signal.SIGHUP, lambda *_: None)
        handler(number, frame)

    handlers = {signal.SIGINT: handler, signal.SIGTERM: handler}
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        handlers[signal.SIGHUP] = hang_up
    return {number: signal.signal(number, each) for number, each in handlers.items()}
