"""Stand-ins for the two ways out of a running Celery task: its result backend, and the message
that retries it. Whatever concerns another task goes through to the user's Celery."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

from celery import states
from celery.backends.base import DisabledBackend
from celery.utils.time import maybe_iso8601, maybe_make_aware


class RetryMessage(NamedTuple):
    args: list[Any]
    kwargs: dict[str, Any]
    seconds: float


class Outlets:
    """Captures a task's own states and retry, so that neither reaches its backend or broker."""

    def __init__(self, task: Any, task_id: str) -> None:
        self.retry: RetryMessage | None = None
        self.backend = _Backend(task, task_id)
        self._task = task
        self._id = task_id

    @contextmanager
    def installed(self) -> Iterator[None]:
        task = self._task
        task.backend = self.backend
        task.signature_from_request = partial(self._signature, task.signature_from_request)
        try:
            yield
        finally:
            task.backend = self.backend.tasks_own
            del task.signature_from_request
            vars(task).pop("override_max_retries", None)  # `retry` leaves it for the next call

    def _signature(self, make: Any, *args: Any, **options: Any) -> Any:
        """Make the signature that `retry` sends, and have it recorded in place of being sent."""
        signature = make(*args, **options)
        if signature.id == self._id:
            signature.apply_async = partial(self._keep, signature)
        return signature

    def _keep(self, signature: Any, **options: Any) -> None:
        options = signature.options | options
        delay = timedelta(seconds=options.get("countdown") or 0)
        if not delay and (eta := options.get("eta")):
            delay = maybe_make_aware(maybe_iso8601(eta)) - datetime.now(UTC)
        seconds = max(0.0, delay.total_seconds())
        self.retry = RetryMessage(list(signature.args), dict(signature.kwargs), seconds)


class _Backend:
    """Keeps the running task's own state in memory, and passes all else to the real backend.

    The real backend is made only when needed, as some backends connect on being made.
    """

    def __init__(self, task: Any, task_id: str) -> None:
        stated = inspect.getattr_static(task, "backend")
        self.tasks_own = task._backend if isinstance(stated, property) else stated
        self.last_state: str = states.PENDING
        self.last_meta: Any = None
        self._app = task.app
        self._id = task_id

    def store_result(self, task_id: str, result: Any, state: str, *args: Any, **more: Any) -> Any:
        if task_id != self._id:
            return self._real().store_result(task_id, result, state, *args, **more)
        self.last_state = state
        self.last_meta = result
        return result

    def process_cleanup(self) -> None:
        """Celery calls this after every task."""

    def prepare_exception(self, *args: Any, **kwargs: Any) -> Any:
        return DisabledBackend(self._app).prepare_exception(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("mark_as_"):
            return partial(self._mark, name)
        return getattr(self._real(), name)

    def _mark(self, name: str, task_id: str, *args: Any, **kwargs: Any) -> Any:
        if task_id != self._id:
            return getattr(self._real(), name)(task_id, *args, **kwargs)
        return None

    def _real(self) -> Any:
        return self._app.backend if self.tasks_own is None else self.tasks_own
