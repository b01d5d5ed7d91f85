"""How a function reaches a worker: by name where that leads back to it, or else pickled."""

import hashlib
import re
from collections.abc import Callable
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

from sigmaq.client.futures import signatures
from sigmaq.client.futures.naming import LONGEST_NAME, call_of, celery_call, is_celery
from sigmaq.client.futures.pickling import core_of, pickled
from sigmaq.errors import InputError


class Function(NamedTuple):
    """A function in the form that is sent to a worker."""

    name: str
    call: str  # This is `module:name`. For a pickled function it is only a label.
    kind: str  # The coordinator learns task durations under this key.
    pickled: bytes | None = None
    copies_a_generator: bool = False  # whether the pickle holds a random generator's state
    delay: float = 0.0  # the seconds that a Celery signature asks its job to wait


def describe(function: Callable[..., Any]) -> Function:
    """Prepare a function for sending: by name if a worker can import it, or else as a pickle."""
    if not callable(function):
        raise InputError(
            f"the function is of type {type(function).__name__}, which is not callable"
        )
    if signatures.is_signature(function):
        return describe(signatures.task_of(function))._replace(delay=signatures.delay_of(function))
    is_task = is_celery(function, "celery.app.task", "Task")
    if call := celery_call(function) if is_task else call_of(function):
        return Function(call.rpartition(":")[2], call, call)
    if is_task:
        raise InputError(
            f"the Celery task {function.name} goes by name, but a worker cannot import it: "  # type: ignore[attr-defined]
            "define it at the top of a module, other than the script that is running"
        )
    core = core_of(function)
    name = str(getattr(core, "__qualname__", type(core).__qualname__)).rpartition("<locals>.")[2]
    call = f"{_identifier(getattr(core, '__module__', None))}:{_identifier(name)}"
    code = getattr(core, "__code__", None)
    kind = f"{call}#{_fingerprint(code)}" if isinstance(code, CodeType) else call
    return Function(name[:LONGEST_NAME], call, kind, *pickled(function, name))


def _identifier(name: object) -> str:
    """Turn a name into an identifier that is valid on either side of a `call`'s colon."""
    word = re.sub(r"[^A-Za-z0-9_]", "_", str(name))[: LONGEST_NAME // 2]
    return word if word.isidentifier() else f"_{word}"


@lru_cache(maxsize=1024)
def _fingerprint(code: CodeType) -> str:
    """Tells apart two lambdas, or a notebook's function before and after an edit."""
    constants = [_fingerprint(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    numbers = [each for each in constants if isinstance(each, int | float | str)]
    return hashlib.sha256(ascii((code.co_code, code.co_names, numbers)).encode()).hexdigest()[:12]
