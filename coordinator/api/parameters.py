"""Path, query and header values, each bounded so that no database chokes on it."""

from typing import Annotated

from fastapi import Header, Path, Query

from sigmaq import limits

LARGEST_ID = 2**63 - 1
_NO_NUL = r"^[^\x00]*$"

Id = Annotated[int, Path(ge=1, le=LARGEST_ID)]
NameInPath = Annotated[str, Path(min_length=1, max_length=limits.MAX_NAME_LENGTH, pattern=_NO_NUL)]
NameFilter = Annotated[str | None, Query(max_length=limits.MAX_NAME_LENGTH, pattern=_NO_NUL)]
NumberFilter = Annotated[int | None, Query(ge=0, le=LARGEST_ID)]
Limit = Annotated[int, Query(ge=1, le=1000)]
Offset = Annotated[int, Query(ge=0, le=2**62)]
IdempotencyKey = Annotated[
    str | None,
    Header(
        max_length=limits.MAX_NAME_LENGTH,
        description="Repeating a request with the same key gives the first answer again.",
    ),
]
