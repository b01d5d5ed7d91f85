"""What can be wrong with a part of a value, and where in the value that part is."""

from collections.abc import Sequence

_SHOWN_STEPS = 8


class CannotTravelError(Exception):
    """A value cannot be encoded, so it cannot be sent to or from a worker."""

    def __init__(self, problem: str) -> None:
        self.problem = problem
        self.steps: list[object] = []  # the keys that lead to it, innermost first

    def at(self, root: str) -> str:
        """The problem with its place in the value, such as `args[0]['x']` for the root `args`."""
        return f"{_place(root, self.steps)} {self.problem}"


class UnknownZoneError(Exception):
    """This machine has no rules for a time's zone. `nearest` is that time at a fixed offset."""

    def __init__(self, zone: str, nearest: object) -> None:
        super().__init__(f"the time zone {zone!r:.80} is unknown here: install the tzdata package")
        self.nearest = nearest


class Conversion:
    """A part of a value was written as another type than its own."""

    def __init__(self, old: type, new: type) -> None:
        self.old = old
        self.new = new
        self.steps: list[object] = []  # the keys that lead to it, innermost first
        self.is_key = False

    def at(self, root: str) -> str:
        place = "a key of " * self.is_key + _place(root, self.steps)
        return f"{place} went from {_name(self.old)} to {_name(self.new)}"


def _place(root: str, steps: Sequence[object]) -> str:
    shown = "".join(f"[{step!r:.60}]" for step in steps[::-1][:_SHOWN_STEPS])
    return f"{root}{shown}{'…' * (len(steps) > _SHOWN_STEPS)}"


def _name(kind: type) -> str:
    return "None" if kind is type(None) else kind.__name__
