"""What a worker was started to allow."""

from dataclasses import dataclass
from typing import Any

from sigmaq_workers.executors.child.resolving import EVERY_MODULE, module_allowed

# Through these a task could run code of its own choosing in anything that a callable starts.
_LOADER_PREFIXES = ("LD_", "DYLD_", "PYTHON", "__PYVENV_", "BASH_")
_LOADER_NAMES = {"PATH", "ENV", "SHELL", "HOME", "IFS", "GCONV_PATH", "NODE_OPTIONS", "PERL5OPT"}


@dataclass(frozen=True)
class Permissions:
    commands: bool = False
    modules: tuple[str, ...] = ()

    @property
    def any_module(self) -> bool:
        return EVERY_MODULE in self.modules

    def flags(self) -> list[str]:
        commands = ["--allow-commands"] if self.commands else []
        return commands + [f"--allow-module {module}" for module in self.modules]

    def refusal(self, action: dict[str, Any]) -> str | None:
        """Why this worker will not run the action, if it will not."""
        if "command" in action and not self.commands:
            return "this worker runs no commands: start it with --allow-commands"
        if "call" not in action:
            return None
        module = action["call"].partition(":")[0]
        if not module_allowed(module, self.modules):
            return f"this worker may not call {module}: start it with --allow-module {module}"
        for name in action.get("env", ()):
            steers_loading = name in _LOADER_NAMES or name.startswith(_LOADER_PREFIXES)
            if steers_loading and not (self.commands or self.any_module):
                return f"setting {name} can run other code: start the worker with --allow-commands"
        return None
