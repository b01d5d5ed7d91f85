"""Celery's consumer, made to outlast whatever Redis does."""

import time
from typing import Any

from celery.worker.consumer import Consumer

_RECONNECT_SECONDS = 1.0


class PatientConsumer(Consumer):  # type: ignore[misc]
    """Reconnects after any error.

    The consumer receives only wake-ups, and the next heartbeat makes up for a lost one. So no error
    here justifies stopping the worker and its tasks.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.channel_errors = (Exception,)

    def on_connection_error_after_connected(self, error: Exception) -> None:
        super().on_connection_error_after_connected(error)
        # A Redis that connects and then refuses would be asked again at once, without end.
        time.sleep(_RECONNECT_SECONDS)
