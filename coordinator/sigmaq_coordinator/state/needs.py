"""What each of a subjob's tasks needs of a worker."""

from array import array
from collections.abc import Collection, Sequence

import numpy as np
import orjson
from numpy.typing import NDArray

from sigmaq_db.open_work import ActionRecord
from sigmaq_workers.protocol.needs import Need, need_of

_UNREAD = -1


class Needs:
    """The distinct needs have numbers. An action is read only when its need is asked for."""

    __slots__ = ("_actions", "_by_position", "_distinct", "_latest", "_numbers", "_read_all")

    def __init__(self, actions: Sequence[ActionRecord]) -> None:
        self._actions = actions
        self._by_position = array("i", [_UNREAD]) * len(actions)
        self._distinct: list[Need] = []
        self._numbers: dict[Need, int] = {}
        self._latest = 0  # the position that was read last; neighbours are often alike
        self._read_all = False

    def __getitem__(self, number: int) -> Need:
        return self._distinct[number]

    def number(self, position: int) -> int:
        numbers, action = self._by_position, self._actions[position]
        if numbers[position] == _UNREAD and action == self._actions[self._latest]:
            numbers[position] = numbers[self._latest]
        if numbers[position] == _UNREAD:
            need = need_of(orjson.loads(action.spec))
            if need not in self._numbers:
                self._numbers[need] = len(self._distinct)
                self._distinct.append(need)
            numbers[position] = self._numbers[need]
            self._latest = position
        return numbers[position]

    def all(self) -> range:
        if not self._read_all:
            for position in range(len(self._actions)):
                self.number(position)
            self._read_all = True
        return range(len(self._distinct))

    def among(self, numbers: Collection[int]) -> NDArray[np.bool_]:
        """By position: whether the task's need is one of these, which came from `all`."""
        return np.isin(self._by_position, list(numbers))
