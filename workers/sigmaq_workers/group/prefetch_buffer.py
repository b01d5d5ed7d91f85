"""Tasks that a worker has claimed ahead, so that short ones do not each wait a round trip."""

from collections import deque
from collections.abc import Collection, Iterable

from sigmaq_workers.protocol.claims import MOST_PREFETCHED, Ahead, PrefetchedTask
from sigmaq_workers.protocol.messages import Assignment, Key

# The buffer must last for the round trip that refills it and for the one after, with a margin.
_ROUND_TRIPS = 2.2
_EXTRA_SECONDS = 0.01
# A task that has waited longer than this is stuck behind an overrun, and is given back.
_KEPT_HORIZONS, _KEPT_EXTRA_SECONDS = 2, 0.02
_SAMPLES = 16
_PACES = 8


class PrefetchBuffer:
    """Prefetched tasks, and the timings that size the buffer. The session's lock guards it."""

    def __init__(self) -> None:
        self.horizon = _EXTRA_SECONDS  # a task is short if it takes no longer
        # Tasks that have been given back, of which Redis has not been told yet.
        self.returned: list[Key] = []
        self._tasks: deque[tuple[PrefetchedTask, float]] = deque()  # each with its expiry
        self._mark = 0
        self._round_trips: deque[float] = deque(maxlen=_SAMPLES)
        # A moving average of task durations for each recent subjob.
        self._paces: dict[int, float] = {}
        # A moving average of the durations of short tasks.
        self._usual = 0.0

    def __len__(self) -> int:
        return len(self._tasks)

    def take(self, now: float) -> PrefetchedTask | None:
        if self._tasks and now < self._tasks[0][1]:
            return self._tasks.popleft()[0]
        return None

    def add(self, prefetched: Iterable[PrefetchedTask], mark: int, now: float) -> None:
        """Add tasks. A new `mark` means that the order changed, so older ones are given back."""
        if mark != self._mark:
            self.give_back()
        self._mark = mark
        expiry = now + _KEPT_HORIZONS * self.horizon + _KEPT_EXTRA_SECONDS
        self._tasks.extend((prefetched_task, expiry) for prefetched_task in prefetched)

    def give_back(self) -> None:
        self.returned += [prefetched_task.assignment.key for prefetched_task, _ in self._tasks]
        self._tasks.clear()

    def review(self, now: float, cancelled: Collection[int]) -> None:
        """Give all back if the first has waited too long, or if any is of a stopped job."""
        expired = self._tasks and now >= self._tasks[0][1]
        if expired or (cancelled and any(s.assignment.subjob in cancelled for s, _ in self._tasks)):
            self.give_back()

    def hand_in(self) -> list[Key]:
        """Return the tasks that were given back since the last claim, and clear that list."""
        returned, self.returned = self.returned, []
        return returned

    def forget(self) -> None:
        """Drop all tasks without giving them back, as a new epoch queues unstarted tasks anyway."""
        self._tasks.clear()
        self.returned.clear()

    def note_round_trip(self, seconds: float) -> None:
        self._round_trips.append(seconds)
        # The lower quartile is used, since slower round trips include time spent in queues.
        usual = sorted(self._round_trips)[len(self._round_trips) // 4]
        self.horizon = _ROUND_TRIPS * usual + _EXTRA_SECONDS

    def note_task(self, assignment: Assignment, seconds: float) -> bool:
        """Record a task's duration, and return whether the task was short."""
        if assignment.task_count > 1:
            earlier = self._paces.pop(assignment.subjob, seconds)
            self._paces[assignment.subjob] = (earlier + seconds) / 2
        if short := seconds <= self.horizon:
            self._usual += (seconds - self._usual) / _SAMPLES
        return short

    def wish(self, machines: int, speed: float) -> Ahead | None:
        """Return how much to prefetch for this many quick machines, or None for nothing."""
        self._paces = dict(list(self._paces.items())[-_PACES:])
        if not machines or len(self) > MOST_PREFETCHED // 2:
            return None
        return Ahead(
            budget=machines * self.horizon,
            spent=sum([prefetched_task.seconds for prefetched_task, _ in self._tasks]),
            mark=self._mark,
            horizon=self.horizon,
            least=self._usual,
            speed=speed,
            paces={str(subjob): seconds for subjob, seconds in self._paces.items()},
        )
