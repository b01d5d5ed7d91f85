"""Tables that are cheap both to change a cell at a time and to read whole as arrays."""

from array import array
from typing import Any

import numpy as np
from numpy.typing import NDArray


def floats() -> "array[float]":
    return array("d")


def ints() -> "array[int]":
    return array("q")


def viewed(column: "array[Any]") -> NDArray[Any]:
    """The column itself, which cannot grow while anything holds the view, so never keep it."""
    return np.frombuffer(column, column.typecode)


def copied(column: "array[Any]") -> NDArray[Any]:
    return np.frombuffer(column, column.typecode).copy()


def extend(column: "array[Any]", values: NDArray[Any]) -> None:
    column.frombytes(np.ascontiguousarray(values, column.typecode).view(np.uint8).data)


def overwrite(column: "array[Any]", values: NDArray[Any]) -> None:
    del column[:]
    extend(column, values)


def keep_rows(table: object, kept: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Drop the other rows from each of the table's columns. Returns new row numbers by old."""
    for column in vars(table).values():
        overwrite(column, viewed(column)[kept])
    rows: NDArray[np.int64] = kept.cumsum() - 1
    return rows


def renumber(column: "array[int]", rows: NDArray[np.int64]) -> None:
    overwrite(column, rows[copied(column)])
