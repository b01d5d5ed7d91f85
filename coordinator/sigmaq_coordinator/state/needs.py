"""What each of a subjob's tasks needs of a worker."""

from array import array
from collections.abc import Collection

import numpy as np
import orjson
from numpy.typing import NDArray

from sigmaq_db.open_work import TaskActions
from sigmaq_workers.protocol.needs import Need, need_of

_UNREAD = -1


class Needs:
    """Numbers a subjob's distinct needs. An action is parsed only when its need is asked for."""

    __slots__ = ("_actions", "_by_action", "_distinct", "_numbers", "_read_all")

    def __init__(self, actions: TaskActions) -> None:
        self._actions = actions
        self._by_action = array("i", [_UNREAD]) * len(actions.distinct)
        self._distinct: list[Need] = []
        self._numbers: dict[Need, int] = {}
        self._read_all = False

    def __getitem__(self, number: int) -> Need:
        return self._distinct[number]

    def number(self, position: int) -> int:
        """The number of the need of the task at this position."""
        return self._number_of_action(self._actions.indices[position])

    def all(self) -> range:
        if not self._read_all:
            for index in range(len(self._by_action)):
                self._number_of_action(index)
            self._read_all = True
        return range(len(self._distinct))

    def among(self, numbers: Collection[int]) -> NDArray[np.bool_]:
        """Return, for each position, whether the task's need is in `numbers`. Call `all` first."""
        return np.isin(self._by_action, list(numbers))[self._actions.indices]

    def _number_of_action(self, index: int) -> int:
        if self._by_action[index] == _UNREAD:
            need = need_of(orjson.loads(self._actions.distinct[index].spec))
            if need not in self._numbers:
                self._numbers[need] = len(self._distinct)
                self._distinct.append(need)
            self._by_action[index] = self._numbers[need]
        return self._by_action[index]
