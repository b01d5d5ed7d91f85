"""The shared random generators of `random` and numpy.

A seed that a call sets ends with the call. One that an import sets starts every call, as it would
in a new process. A generator's state does not show whether it was seeded, so `seed` is wrapped.
"""

from __future__ import annotations

from sigmaq_workers.executors.child import TYPE_CHECKING
from sigmaq_workers.executors.child.variables import replace

if TYPE_CHECKING:
    from typing import Any

STATE_FUNCTIONS = {"random": ("getstate", "setstate"), "numpy.random": ("get_state", "set_state")}


class SharedGenerator:
    def __init__(self, module: Any) -> None:
        getter, setter = STATE_FUNCTIONS[module.__name__]
        self._seed = module.seed
        self._get_state = getattr(module, getter)
        self._set_state = getattr(module, setter)
        self._first_state: Any = None
        self._disturbed = False
        self._newly_seeded = False

        def seed(*args: Any, **kwargs: Any) -> None:
            self._seed(*args, **kwargs)
            self._disturbed = True
            self._newly_seeded = any(value is not None for value in (*args, *kwargs.values()))

        def set_state(*args: Any, **kwargs: Any) -> None:
            self._set_state(*args, **kwargs)
            self._disturbed = True
            self._newly_seeded = False  # libraries seed for a moment, and put the state back

        replace(module, "seed", seed)
        replace(module, setter, set_state)

    def before_import(self) -> None:
        self._newly_seeded = False

    def after_import(self) -> bool:
        """Whether the import has seeded it."""
        if self._newly_seeded:
            self._first_state = self._get_state()
        return self._newly_seeded

    def restore(self) -> None:
        if self._first_state is not None:
            self._set_state(self._first_state)
        elif self._disturbed:
            self._seed()
        self._disturbed = False
