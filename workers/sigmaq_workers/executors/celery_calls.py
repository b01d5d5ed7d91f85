"""The worker's part in a call to a Celery task, whose child speaks before it has finished.

The child states the task's time limits, and later lifts them. They are kept from here, since a
task may be stuck in C, or use the process's timers itself. Each answer says which task this is.
The child may also say that it has reached one of the app's limits for a child, and is to retire.
"""

import signal
import threading
import uuid
from collections.abc import Callable
from typing import Any

from sigmaq_workers.executors.attempt import Attempt
from sigmaq_workers.executors.spawning import Process
from sigmaq_workers.protocol.messages import Assignment

_Message = dict[str, Any]
_ID_NAMESPACE = uuid.UUID("6f1d0c52-8a3b-4e0f-9c47-2b5e7d91a3c8")


def keep_limits(
    first: _Message,
    attempt: Attempt,
    exchange: Callable[[_Message, Attempt], _Message | None],
    child: Process,
) -> _Message | None:
    """Enforce the time limits that the child states, and return its final reply.

    Returns None if the child ends, or must be stopped, without that reply.
    """
    answer = {"id": _task_id(attempt.assignment), "retries": attempt.assignment.failures}
    message: _Message | None = first
    retire = False
    while message and "time_limit" in message:
        retire |= "retire" in message
        attempt.limit(message["time_limit"])
        timer = None
        if seconds := message["soft_time_limit"]:
            seconds = min(seconds, threading.TIMEOUT_MAX)
            timer = threading.Timer(seconds, child.send_signal, [signal.SIGUSR1])
            timer.start()
        try:
            message = exchange(answer, attempt)
        except BrokenPipeError:
            return None
        finally:
            # The timer is joined, or its signal could reach the child after the next answer.
            if timer:
                timer.cancel()
                timer.join()
    return message | {"retire": True} if retire and message is not None else message


def _task_id(assignment: Assignment) -> str:
    place = f"{assignment.job}/{assignment.subjob}/{assignment.task}/{assignment.job_name!a}"
    return str(uuid.uuid5(_ID_NAMESPACE, place))
