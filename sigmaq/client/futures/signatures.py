"""A Celery signature as a task, its arguments and a delay. Any other option is refused."""

import math
from datetime import UTC, datetime
from typing import Any

from sigmaq.client.futures.naming import is_celery
from sigmaq.errors import InputError
from sigmaq.text.wording import quote

_HONOURED = ("countdown", "eta")
_WAYS_OUT = {
    "link": "submit that task with this one's future as an argument",
    "link_error": "submit that task with client.executor(after_any=future)",
    "queue": "choose clusters with client.executor(on=...)",
    "priority": "use client.executor(weight=...)",
    "time_limit": "set it on the task, or use client.executor(timeout=...)",
    "soft_time_limit": "set it on the task",
    "expires": "cancel the future when it is no longer wanted",
    "shadow": "use client.executor(name=...)",
}


def is_signature(function: object) -> bool:
    return is_celery(function, "celery.canvas", "Signature")


def task_of(signature: Any) -> Any:
    """Return the signature's task. Raises InputError for a canvas or an unsupported option."""
    if signature.subtask_type:
        raise InputError(
            f"a Celery {signature.subtask_type} cannot be submitted: submit its tasks, and pass "
            "one's future to the next"
        )
    refused = [
        f"`{option}` ({_WAYS_OUT.get(option, 'leave it out')})"
        for option, value in signature.options.items()
        if option not in _HONOURED and value not in (None, [], (), {})
    ]
    if refused:
        raise InputError(
            f"the signature of {signature.task} has options that an executor cannot honour: "
            + ", ".join(refused)
        )
    try:
        return signature.type
    except KeyError:
        raise InputError(
            f"the Celery task {quote(signature.task)} is not registered here: import its module"
        ) from None


def delay_of(signature: Any) -> float:
    """The seconds from now before which it must not start. As in Celery, `countdown` prevails."""
    countdown, eta = map(signature.options.get, _HONOURED)
    if countdown:
        if not (isinstance(countdown, int | float) and math.isfinite(countdown)):
            raise InputError(f"`countdown` is {quote(countdown)}, but must be a number of seconds")
        return max(float(countdown), 0.0)
    if eta is None:
        return 0.0
    try:
        moment = eta if isinstance(eta, datetime) else datetime.fromisoformat(eta)
    except (TypeError, ValueError):
        raise InputError(f"`eta` is {quote(eta)}, but must be a datetime") from None
    if moment.tzinfo is None:  # a Celery worker reads it in the application's zone
        moment = moment.replace(tzinfo=signature.type.app.timezone)
    return max((moment - datetime.now(UTC)).total_seconds(), 0.0)


def merged_arguments(
    function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A call's arguments, with those of a signature merged in as Celery would."""
    if not is_signature(function):
        return args, kwargs
    if function.immutable:
        return function.args, function.kwargs
    return (*args, *function.args), function.kwargs | kwargs
