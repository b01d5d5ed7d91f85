"""A solution's placements as users see them: by name, and in the order of the file."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import repeat
from typing import overload

import numpy as np

from sigmaq.formats.bulk import collector_paused
from sigmaq.scheduling.flatten import Flat
from sigmaq.scheduling.instance import Ints
from sigmaq.scheduling.schedule import Placement
from sigmaq.scheduling.solve import Solution
from sigmaq.scheduling.timetable import Seats


class Placements(Sequence[Placement]):
    """Made when read: a million cost more to build than to plan."""

    def __init__(
        self, jobs: np.ndarray, clusters: list[str], flat: Flat, solution: Solution
    ) -> None:
        self._jobs = jobs
        self._clusters = np.array(clusters, object)
        self._flat = flat
        self._solution = solution

    def __len__(self) -> int:
        return len(self._flat.task_index)

    def __iter__(self) -> Iterator[Placement]:
        return iter(self[:])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    @overload
    def __getitem__(self, index: int) -> Placement: ...
    @overload
    def __getitem__(self, index: slice) -> list[Placement]: ...
    def __getitem__(self, index: int | slice) -> Placement | list[Placement]:
        if isinstance(index, slice):
            with collector_paused():
                return self._of(self._written[index])
        return self._of(self._written[[index]])[0]

    @cached_property
    def _subjob(self) -> Ints:
        """By task."""
        first_task = self._flat.instance.first_task
        return np.arange(len(first_task) - 1).repeat(np.diff(first_task))

    @cached_property
    def _written(self) -> Ints:
        """The tasks in the order of the file."""
        flat, subjob = self._flat, self._subjob
        return np.lexsort((flat.task_index, flat.position[subjob], flat.instance.job[subjob]))

    def _of(self, tasks: Ints) -> list[Placement]:
        flat, solution, subjob = self._flat, self._solution, self._subjob[tasks]
        seats = solution.seats
        columns = (
            self._jobs[flat.instance.job[subjob]],
            self._clusters[seats.cluster[tasks] if seats else flat.instance.cluster[subjob]],
            flat.task_index[tasks],
            solution.machine[tasks],
            solution.start[tasks],
            solution.end[tasks],
            flat.position[subjob],
        )
        held = _held(seats, tasks) if seats else repeat(None)
        return list(map(Placement, *(column.tolist() for column in columns), held))


def _held(seats: Seats, tasks: Ints) -> Iterator[list[int] | None]:
    """Each task's machines, if it has several."""
    firsts, ends = seats.first_machine[tasks].tolist(), seats.first_machine[tasks + 1].tolist()
    for first, end in zip(firsts, ends, strict=True):
        yield seats.machines[first:end].tolist() if end - first > 1 else None
