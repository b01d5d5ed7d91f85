"""The state of the process, which each call should find as the imports left it."""

from __future__ import annotations

import sys
from operator import call

from sigmaq_workers.executors.child import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping, Sequence
    from typing import Any


class Setting:
    """One piece of process state, with the value that each call should find.

    `read` returns a copy to compare. Without `write`, a change retires the child.
    """

    def __init__(self, read: Callable[[], Any], write: Callable[[Any], object] | None = None):
        self.read = read
        self.write = write
        self.expected = read()


class ProcessState:
    def __init__(
        self, settings: Sequence[Setting], of_modules: Mapping[str, Callable[[Any], list[Setting]]]
    ) -> None:
        """Track `settings` now, and each entry of `of_modules` once its module is imported."""
        self._settings = list(settings)
        self._awaited = dict(of_modules)
        self._add_loaded()

    def read(self) -> list[Any]:
        return list(map(call, self._readers))

    def keep_changes(self, before: list[Any]) -> list[Setting]:
        """Make the changes since `before` permanent, and return the settings that changed."""
        changed = []
        for setting, old, new in zip(self._settings, before, self.read(), strict=False):
            if new != old:
                setting.expected = _merged(setting.expected, old, new)
                changed.append(setting)
        self._add_loaded()
        return changed

    def restore(self) -> bool:
        """Undo a call's changes. False means that some remain."""
        try:
            if self.read() == self._expected:
                return True
            for setting in self._settings:
                if setting.write and setting.read() != setting.expected:
                    setting.write(setting.expected)
            return self.read() == self._expected
        except Exception:
            return False

    def _add_loaded(self) -> None:
        for name in [name for name in self._awaited if name in sys.modules]:
            try:  # noqa: SIM105
                self._settings += self._awaited.pop(name)(sys.modules[name])
            # The module is a user's own, which only shares the standard module's name.
            except AttributeError:
                pass
        self._readers = [setting.read for setting in self._settings]
        self._expected = [setting.expected for setting in self._settings]


def _merged(expected: Any, old: Any, new: Any) -> Any:
    """Apply an import's change, from `old` to `new`, to the `expected` value.

    In a dict or a list, changes that the call made before the import are left out, as they must
    still be undone.
    """
    if old == expected:
        return new
    if isinstance(new, dict):
        kept = {key: value for key, value in expected.items() if key in new or key not in old}
        return kept | {key: new[key] for key in new if key not in old or old[key] != new[key]}
    if isinstance(new, list):
        added = [item for item in new if item not in old]
        kept_items = [item for item in expected if item in new or item not in old]
        return added + kept_items if new[:1] == added[:1] else kept_items + added
    return new
