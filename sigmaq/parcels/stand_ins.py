"""Short values that take the place of a task's `command`, `cwd` or `env` when that is a parcel.

The coordinator and the worker decide whether a task may run there before its parcels are fetched.
So a stand-in keeps what they look at: the program, the folder, and the variables that steer which
code is loaded. Two stand-ins are equal in those only if the full values are.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from sigmaq.parcels import digest_of

# Through these a task could run code of its own choosing in anything that a callable starts.
_LOADER_PREFIXES = ("LD_", "DYLD_", "PYTHON", "__PYVENV_", "BASH_")
_LOADER_NAMES = {"PATH", "ENV", "SHELL", "HOME", "IFS", "GCONV_PATH", "NODE_OPTIONS", "PERL5OPT"}
_KEPT_CHARACTERS = 200


def program_of(command: str | Sequence[str]) -> str:
    words = command.split(maxsplit=1) if isinstance(command, str) else command
    return "".join(words[:1])


def loaders_of(env: Mapping[str, str]) -> tuple[tuple[str, str], ...]:
    """The variables that steer which code is loaded, with their values."""
    return tuple(
        (name, value)
        for name, value in env.items()
        if name in _LOADER_NAMES or name.startswith(_LOADER_PREFIXES)
    )


def stand_in(field: str, value: Any) -> Any:
    """The short value to use in place of a field's `value`.

    The result is None if nothing in the value is needed before the parcel has arrived.
    """
    if field == "command":
        return [_shortened(program_of(value))]
    if field == "cwd":
        return _shortened(value)
    if field == "env" and (loaders := loaders_of(value)):
        first_name, _ = loaders[0]
        return {first_name: digest_of(repr(loaders).encode())}
    return None


def _shortened(text: str) -> str:
    if len(text) <= _KEPT_CHARACTERS:
        return text
    return f"{text[:_KEPT_CHARACTERS]}... ({digest_of(text.encode())})"
