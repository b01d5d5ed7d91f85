"""The size of stored text in bytes, which the two databases spell differently."""

from typing import Any

from sqlalchemy import BigInteger
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement


class _Bytes(FunctionElement[int]):
    type = BigInteger()
    inherit_cache = True


def bytes_of(column: Any) -> FunctionElement[int]:
    """Return SQL for a text's size in bytes, which is 0 for null.

    Unlike with `length`, PostgreSQL answers this without reading a long value.
    """
    return _Bytes(column)


@compiles(_Bytes)
def _on_sqlite(element: _Bytes, compiler: SQLCompiler, **options: Any) -> str:
    return f"coalesce(length(CAST({compiler.process(element.clauses, **options)} AS BLOB)), 0)"


@compiles(_Bytes, "postgresql")
def _on_postgresql(element: _Bytes, compiler: SQLCompiler, **options: Any) -> str:
    return f"coalesce(bit_length({compiler.process(element.clauses, **options)}) / 8, 0)"
