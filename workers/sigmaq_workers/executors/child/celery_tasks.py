"""A call to a Celery task. Celery's own tracer runs it, so its request, handlers and signals are
those of a worker. Only such a call imports this module."""

import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from celery import _state, signals, states
from celery.app.trace import ExceptionInfo, build_tracer
from celery.exceptions import Ignore, Reject, Retry, SoftTimeLimitExceeded, TimeLimitExceeded

from sigmaq_workers.executors.child.celery_apps import HOSTNAME, start
from sigmaq_workers.executors.child.celery_limits import ChildLimits
from sigmaq_workers.executors.child.celery_outlets import Outlets, RetryMessage
from sigmaq_workers.executors.child.errors import VerdictError
from sigmaq_workers.executors.child.resolving import MissingError

_Ask = Callable[[dict[str, Any]], dict[str, Any]]
_NO_LIMITS = {"time_limit": None, "soft_time_limit": None}
_REQUEUE_SECONDS = 1.0  # so that a task which always rejects does not spin

_started: dict[Any, ChildLimits] = {}  # by app


def run(
    target: Any, ask: _Ask, as_import: Callable[[Any], None], /, *args: Any, **kwargs: Any
) -> Any:
    """Run a Celery task, and return its result.

    `ask` sends the worker a message and returns the answer. `as_import` runs set-up whose effects
    must outlast the call.
    """
    task = _registered(target)
    app = task.app
    current = _state.get_current_app()
    app.set_current()
    try:
        if app not in _started:
            _start(app, as_import)
        with _retiring_if_spent(_started[app], ask):
            return _run_and_retry(task, ask, list(args), kwargs)
    finally:
        # The current app decides which app a `shared_task` belongs to.
        current.set_current()


def _registered(task: Any) -> Any:
    """Return the task instance for a task or its class, registered with its app."""
    if isinstance(task, type):
        known = _state.get_current_app().tasks.values()
        task = next((each for each in known if type(each) is task), None) or task()
    return task if task.name in task.app.tasks else task.app.register_task(task)


def _start(app: Any, as_import: Callable[[Any], None]) -> None:
    try:
        try:
            as_import(partial(start, app))
        except ImportError as error:
            raise MissingError("could not import what the Celery app includes") from error
        _started[app] = ChildLimits(app)
    except Exception as error:
        # The child retires, as Celery would not repeat a failed set-up in this process.
        raise VerdictError(error, retire=True) from None


@contextmanager
def _retiring_if_spent(limits: ChildLimits, ask: _Ask) -> Iterator[None]:
    """As in Celery's pool, the task that reaches a limit is finished, and is the child's last."""
    pid = os.getpid()
    try:
        yield
    finally:
        if os.getpid() == pid and limits.count_task():
            with suppress(BrokenPipeError, EOFError):  # the worker is stopping the task
                ask(_NO_LIMITS | {"retire": True})


def _run_and_retry(task: Any, ask: _Ask, args: list[Any], kwargs: dict[str, Any]) -> Any:
    submitted = pickle.dumps((args, kwargs))  # the task may change them in place
    first = ask(_NO_LIMITS)
    retries = first["retries"]
    while True:
        run = _Run(task, ask, first["id"], retries, args, kwargs)
        if not (retry := run.trace()):
            return run.result()
        reason = run.error or Retry(when=retry.seconds)
        if retries == first["retries"] and _has_arguments(retry, submitted):
            raise VerdictError(reason, retry_in=retry.seconds)
        # A new attempt would get the submitted arguments, and would not count these retries.
        print(f"{reason} (in this attempt, as the arguments have changed)", file=sys.stderr)
        time.sleep(retry.seconds)
        args = retry.args
        kwargs = retry.kwargs
        retries += 1


def _has_arguments(retry: RetryMessage, pickled: bytes) -> bool:
    arguments = retry.args, retry.kwargs
    with suppress(Exception):  # arrays compare only as bytes, and equal values may pickle apart
        return pickle.dumps(arguments) == pickled or bool(pickle.loads(pickled) == arguments)
    return False


class _Run:
    """One run of the task's body."""

    def __init__(
        self,
        task: Any,
        ask: _Ask,
        task_id: str,
        retries: int,
        args: list[Any],
        kwargs: dict[str, Any],
    ) -> None:
        self.error: Exception | None = None
        self._task = task
        self._ask = ask
        self._args = args
        self._kwargs = kwargs
        self._hard = _seconds(task.time_limit or task.app.conf.task_time_limit)
        self._soft = _seconds(task.soft_time_limit or task.app.conf.task_soft_time_limit)
        self._value: Any = None
        self._in_task = False
        self._overdue = False
        self._id = task_id
        self._retries = retries
        self._outlets = Outlets(task, self._id)

    def trace(self) -> RetryMessage | None:
        """Run the body, and return any retry that it asked for, however the body then ended."""
        task = self._task
        tracer = build_tracer(task.name, task, hostname=HOSTNAME, app=task.app)
        with self._outlets.installed():
            try:
                with self._limited():
                    traced = tracer(self._id, self._args, self._kwargs, self._request())
                self._value = traced.retval
                self.error = traced.info.retval if traced.info else None
            # One of the task's handlers, such as `on_failure`, has raised.
            except Exception as error:
                self.error = error
            if isinstance(self.error, Reject) and not self.error.requeue:
                self._signal_failure(self.error, _info(self.error))
        return self._outlets.retry

    def result(self) -> Any:
        error = self.error
        if error is None:
            return self._value
        if isinstance(error, Reject):
            if error.requeue:
                raise VerdictError(error, retry_in=_REQUEUE_SECONDS)
            raise VerdictError(error, cause="permanent")
        if not isinstance(error, Ignore):
            raise error
        # A task that sets its own final state raises `Ignore` to keep that state.
        backend = self._outlets.backend
        if backend.last_state in states.PROPAGATE_STATES:
            error.add_note(f"the task set its state to {backend.last_state}: {backend.last_meta!r}")
            raise error
        return backend.last_meta if backend.last_state == states.SUCCESS else None

    def _request(self) -> dict[str, Any]:
        task = self._task
        return {
            "id": self._id,
            "root_id": self._id,
            "correlation_id": self._id,
            "task": task.name,
            "lang": "py",
            "retries": self._retries,
            "hostname": HOSTNAME,
            "origin": HOSTNAME,
            "timelimit": [self._hard, self._soft],
            "ignore_result": task.ignore_result,
            "properties": {"correlation_id": self._id},
            "delivery_info": {
                "exchange": "",
                "routing_key": getattr(task, "queue", None) or task.app.conf.task_default_queue,
                "priority": task.priority or 0,
                "redelivered": False,
            },
        }

    @contextmanager
    def _limited(self) -> Iterator[None]:
        """Have the worker enforce the time limits. As in Celery, the soft limit is SIGUSR1."""
        if not self._hard and not self._soft:
            yield
            return
        pid = os.getpid()
        began = time.monotonic()
        handler = signal.signal(signal.SIGUSR1, self._interrupt)
        self._ask({"time_limit": self._hard, "soft_time_limit": self._soft})
        try:
            self._in_task = True
            if self._overdue:
                self._interrupt()
            yield
        except SystemExit:
            if self._hard and time.monotonic() - began >= self._hard:
                self._report_hard_limit()
            raise
        finally:
            self._in_task = False
            if os.getpid() == pid:  # a fork of the task's may come back through here
                with suppress(BrokenPipeError, EOFError):  # the worker is stopping the task
                    self._ask(_NO_LIMITS)
            signal.signal(signal.SIGUSR1, handler)

    def _interrupt(self, *_: object) -> None:
        self._overdue = True
        # Raising outside the task could cut a message to the worker in half.
        if self._in_task:
            raise SoftTimeLimitExceeded

    def _report_hard_limit(self) -> None:
        error = TimeLimitExceeded(self._hard)
        info = _info(error)
        task = self._task
        task.on_failure(error, self._id, self._args, self._kwargs, info)
        task.after_return(states.FAILURE, error, self._id, self._args, self._kwargs, None)
        self._signal_failure(error, info)

    def _signal_failure(self, error: Exception, info: Any) -> None:
        """Send `task_failure` for a failure that a Celery worker reports outside the tracer."""
        signals.task_failure.send(
            sender=self._task,
            task_id=self._id,
            exception=error,
            args=self._args,
            kwargs=self._kwargs,
            traceback=error.__traceback__,
            einfo=info,
        )


def _info(error: Exception) -> Any:
    try:
        raise error
    except Exception:
        return ExceptionInfo()


def _seconds(limit: Any) -> float | None:
    """Return a time limit as a number, or None for no limit. It may be given as text."""
    seconds = float(limit or 0)
    return seconds if seconds > 0 else None
