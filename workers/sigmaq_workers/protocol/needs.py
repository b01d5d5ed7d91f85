"""What a task needs of a worker, and what a worker was started to allow.

The coordinator sends tasks only where they are allowed, and each worker checks again for itself.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from sigmaq.parcels import BY_NAME
from sigmaq.parcels.stand_ins import loaders_of, program_of
from sigmaq_workers.executors.child.resolving import EVERY_MODULE, module_allowed

_COMMANDS, _MODULE = "--allow-commands", "--allow-module "


class Need(NamedTuple):
    """A worker that cannot start one task is taken to be unable to start any with the same need."""

    program: str | None
    call: str | None
    cwd: str | None
    loaders: tuple[tuple[str, str], ...]  # the variables that steer which code is loaded
    pickled: bool = False


def need_of(action: dict[str, Any]) -> Need:
    command, env = action.get("command"), action.get("env")
    return Need(
        program=None if command is None else program_of(command),
        call=action.get("call"),
        cwd=action.get("cwd"),
        loaders=loaders_of(env) if env else (),
        pickled=is_pickled(action),
    )


def is_pickled(action: dict[str, Any]) -> bool:
    return action.get("executor") not in (None, BY_NAME)


@dataclass(frozen=True)
class Permissions:
    commands: bool = False
    modules: tuple[str, ...] = ()

    @property
    def any_module(self) -> bool:
        return EVERY_MODULE in self.modules

    def flags(self) -> list[str]:
        return [_COMMANDS] * self.commands + [_MODULE + module for module in self.modules]

    @classmethod
    def from_flags(cls, flags: Collection[str]) -> Self:
        modules = (flag.removeprefix(_MODULE) for flag in flags if flag.startswith(_MODULE))
        return cls(_COMMANDS in flags, tuple(sorted(modules)))

    def refusal(self, need: Need) -> str | None:
        """Why this worker will not run such a task, if it will not."""
        if need.program is not None and not self.commands:
            return "this worker runs no commands: start it with --allow-commands"
        if need.call is None:
            return None
        if need.pickled and not self.any_module:
            return (
                "this worker runs no pickled functions: start it with --allow-module '*', or "
                "submit a function that it can import and allows"
            )
        module = need.call.partition(":")[0]
        if not module_allowed(module, self.modules):
            return f"this worker may not call {module}: start it with --allow-module {module}"
        if need.loaders and not (self.commands or self.any_module):
            name, _ = need.loaders[0]
            return f"setting {name} can run other code: start the worker with --allow-commands"
        return None
