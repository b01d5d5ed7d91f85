"""A solution's placements as users see them: by name, and in the order of the file."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import repeat
from typing import overload

import numpy as np

from sigmaq.formats.bulk import collector_paused
from sigmaq.kernels.arrays import Ints
from sigmaq.scheduling.problem.flatten import Flat
from sigmaq.scheduling.problem.timetable import Assignment
from sigmaq.scheduling.schedule import Placement
from sigmaq.scheduling.solve import Solution


class Placements(Sequence[Placement]):
    """A sequence that builds placements on demand, as building all is slower than planning."""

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
        """Return each task's subjob."""
        first_task = self._flat.problem.instance.first_task
        return np.arange(len(first_task) - 1).repeat(np.diff(first_task))

    @cached_property
    def _written(self) -> Ints:
        """Return the tasks in the order of the workload file."""
        flat, subjob = self._flat, self._subjob
        return np.lexsort(
            (flat.task_index, flat.position[subjob], flat.problem.instance.job[subjob])
        )

    def _of(self, tasks: Ints) -> list[Placement]:
        flat, solution, subjob = self._flat, self._solution, self._subjob[tasks]
        assignment = solution.assignment
        columns = (
            self._jobs[flat.problem.instance.job[subjob]],
            self._clusters[
                assignment.cluster[tasks] if assignment else flat.problem.instance.cluster[subjob]
            ],
            flat.task_index[tasks],
            solution.machine[tasks],
            solution.start[tasks],
            solution.end[tasks],
            flat.position[subjob],
        )
        machines = _machines_of(assignment, tasks) if assignment else repeat(None)
        return list(map(Placement, *(column.tolist() for column in columns), machines))


def _machines_of(assignment: Assignment, tasks: Ints) -> Iterator[list[int] | None]:
    """Yield each task's machines, or None for a task that has only one."""
    firsts, ends = (
        assignment.first_machine[tasks].tolist(),
        assignment.first_machine[tasks + 1].tolist(),
    )
    for first, end in zip(firsts, ends, strict=True):
        yield assignment.machines[first:end].tolist() if end - first > 1 else None
