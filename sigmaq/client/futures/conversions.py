"""Telling the user, once for each job, that a result has changed its type.

The news arrives on a background thread. A warning from there would name a line of sigmaq's, and a
filter that turns it into an error would stop nothing. So the warning waits until the user reads
that result or one that was made from it, or else until the executor or the client is shut down.
"""

import sys
import warnings
from collections.abc import Iterable
from types import FrameType

from sigmaq.errors import ConversionWarning

_MOST_PENDING = 1000  # a server whose results nobody reads must not gather notices for ever
_NOT_THE_USERS = ("sigmaq.", "concurrent.futures.", "contextlib")


class Notice:
    """What the user is to be told about one job's results."""

    def __init__(
        self,
        function: str,
        executor: object,
        pending_warnings: "PendingWarnings",
        parents: Iterable["Notice"],
    ) -> None:
        self.executor = executor
        self._function = function
        self._pending_warnings = pending_warnings
        self._parents = list(parents)  # those of the jobs whose results this one takes
        self._noted = False
        # This holds the message until it is told. `pop` gives it to only one of two threads.
        self._pending: list[str] = []

    def note(self, conversion: str) -> None:
        """Keep the job's first conversion for a later warning, and ignore any others."""
        if not self._noted:
            self._noted = True
            self._pending.append(f"the result of {self._function} changed its type: {conversion}")
            self._pending_warnings.add(self)

    def tell(self) -> None:
        """Warn about this job and those that it came from. A warnings filter may make it raise."""
        notices = [self]
        for notice in notices:  # a loop, since a chain may be longer than the stack is deep
            parents, notice._parents = notice._parents, []
            notices += parents
        for place, notice in reversed(list(enumerate(notices))):
            try:
                notice.tell_own()
            except ConversionWarning:
                self._parents = notices[1:place]
                raise

    def tell_own(self) -> None:
        """Issue this job's pending warning, if it has one, but not those of its parents."""
        try:
            message = self._pending.pop()
        except IndexError:
            return
        self._pending_warnings.discard(self)
        warn(message)


class PendingWarnings:
    """A client's notices whose warnings have not been issued yet."""

    def __init__(self) -> None:
        self._notices: dict[Notice, None] = {}

    def add(self, notice: Notice) -> None:
        if len(self._notices) < _MOST_PENDING:
            self._notices[notice] = None

    def discard(self, notice: Notice) -> None:
        self._notices.pop(notice, None)

    def tell(self, executor: object = None) -> None:
        """Warn about the jobs of one executor, or else about all."""
        for notice in self._notices.copy():
            if executor is None or notice.executor is executor:
                notice.tell_own()


def warn(message: str) -> None:
    """Issue a ConversionWarning that points at the nearest calling line of the user's code."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConversionWarning, stacklevel=level)
