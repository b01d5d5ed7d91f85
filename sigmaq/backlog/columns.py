"""Tables that are cheap both to change a cell at a time and to read whole as arrays."""

from array import array
from typing import Any

import numpy as np
from numpy.typing import NDArray

_PIECE = 2**16  # cells


def floats() -> "array[float]":
    return array("d")


def ints() -> "array[int]":
    return array("q")


def viewed(column: "array[Any]") -> NDArray[Any]:
    """Return a view of the column. Never keep one: the column cannot grow while a view exists."""
    return np.frombuffer(column, column.typecode)


def copied(column: "array[Any]") -> NDArray[Any]:
    return np.frombuffer(column, column.typecode).copy()


def extend(column: "array[Any]", values: NDArray[Any]) -> None:
    # The interpreter's lock is held while a piece is copied, so other threads run between pieces.
    for first in range(0, len(values), _PIECE):
        column.frombytes(
            values[first : first + _PIECE].astype(column.typecode, copy=False).tobytes()
        )


def overwrite(column: "array[Any]", values: NDArray[Any]) -> None:
    del column[:]
    extend(column, values)


def keep_rows(table: object, kept: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Keep only the `kept` rows in every column. Return the new number of each old row."""
    for column in vars(table).values():
        overwrite(column, viewed(column)[kept])
    rows: NDArray[np.int64] = kept.cumsum() - 1
    return rows


def renumber(column: "array[int]", rows: NDArray[np.int64]) -> None:
    overwrite(column, rows[copied(column)])
