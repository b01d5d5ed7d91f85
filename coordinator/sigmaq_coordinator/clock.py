"""The one clock: Redis's, which also stamps every start and end."""

import time
from collections import deque

_SAMPLES = 8


class Clock:
    """Follows Redis's time, never ahead of it, so that nothing is released early."""

    def __init__(self) -> None:
        self._offset = time.time() - time.monotonic()  # until Redis has been heard
        self._samples: deque[float] = deque(maxlen=_SAMPLES)

    def now(self) -> float:
        return round(time.monotonic() + self._offset, 6)

    def observe(self, redis_time: float) -> None:
        # Each reading is old by the time it arrives, so the largest offset is the truest.
        self._samples.append(redis_time - time.monotonic())
        self._offset = max(self._samples)
