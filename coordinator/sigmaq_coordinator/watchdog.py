"""Detects that the engine's loop has stopped making passes."""

import logging
import sys
import threading
import traceback

from sigmaq.errors import SigmaqError

log = logging.getLogger(__name__)

_TICK_SECONDS = 1.0
_LEAST_STALL_SECONDS = 5.0
_STALL_LEASES = 2
_HANG_STALLS = 3
_FATAL_SECONDS = 600.0  # far longer than the largest backlog takes to load


class Watchdog:
    """Measures the time since the engine last called `feed`.

    Time is counted in the watchdog's own ticks, so a pause of the whole process is not blamed on
    the engine.
    """

    def __init__(self, engine: threading.Thread, lease: float) -> None:
        self._engine = engine
        self._stall_seconds = max(_STALL_LEASES * lease, _LEAST_STALL_SECONDS)
        self._silence = 0.0

    @property
    def stalled(self) -> bool:
        return self._silence > self._stall_seconds

    @property
    def hung(self) -> bool:
        return self._silence > _HANG_STALLS * self._stall_seconds

    def feed(self) -> None:
        self._silence = 0.0

    def watch(self, stopping: threading.Event) -> None:
        while not stopping.wait(_TICK_SECONDS):
            was_stalled = self.stalled
            self._silence += _TICK_SECONDS
            if self.stalled and not was_stalled:
                log.warning("the engine is stuck at %s", self._whereabouts())
            if self.hung and self._silence > _FATAL_SECONDS:
                raise SigmaqError(f"the engine has not moved for {self._silence:.0f} s")

    def _whereabouts(self) -> str:
        """The engine's calls within sigmaq, innermost first."""
        frame = sys._current_frames().get(self._engine.ident or 0)
        return " < ".join(
            f"{each.f_globals['__name__']}:{line}"
            for each, line in (traceback.walk_stack(frame) if frame else ())
            if each.f_globals.get("__name__", "").startswith("sigmaq")
        )
