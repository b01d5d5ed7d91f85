"""What a Celery worker does for an app before its first task, short of reaching its broker."""

import atexit
import logging
import os
import sys
from typing import Any

from celery import signals
from celery.app import trace
from celery.utils.nodenames import default_nodename

HOSTNAME: str = default_nodename(None)


class _Worker:
    """The sender of a worker's signals. Django's set-up reads it, as do monitoring libraries."""

    hostname = HOSTNAME
    pool_cls = "solo"
    concurrency = 1

    def __init__(self, app: Any) -> None:
        self.app = app


def start(app: Any) -> None:
    """Set up the app in a Celery worker's order: imports, signals, logging, pool process."""
    app.loader.init_worker()
    trace.setup_worker_optimizations(app, HOSTNAME)
    worker = _Worker(app)
    signals.celeryd_init.send(sender=HOSTNAME, instance=worker, conf=app.conf, options={})
    signals.worker_init.send(sender=worker)
    app.log.setup(os.environ.get("CELERY_WORKER_LOGLEVEL") or logging.INFO, hostname=HOSTNAME)
    for handler in logging.root.handlers:
        if getattr(handler, "stream", None) is sys.stderr:
            handler.addFilter(_is_news)
    app.loader.init_worker_process()
    signals.worker_process_init.send(sender=HOSTNAME)
    # Unregistering first makes the handler run once, however many apps there are.
    atexit.unregister(_shut_down)
    atexit.register(_shut_down)


def _is_news(record: logging.LogRecord) -> bool:
    """Filter out Celery's line on how a task ended, which repeats the attempt's own error."""
    return not (record.name == trace.logger.name and hasattr(record, "data"))


def _shut_down() -> None:
    signals.worker_process_shutdown.send(sender=HOSTNAME, pid=os.getpid(), exitcode=0)
