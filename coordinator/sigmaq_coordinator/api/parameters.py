"""Path, query and header values, each bounded so that no database chokes on it."""

from typing import Annotated

from fastapi import Header, Path, Query

from sigmaq import limits

LARGEST_ID = 2**63 - 1
_RANGE = r"[0-9]{1,18}(-[0-9]{1,18})?"
_NO_NUL = r"^[^\x00]*$"

Id = Annotated[int, Path(ge=1, le=LARGEST_ID)]
NameInPath = Annotated[str, Path(min_length=1, max_length=limits.MAX_NAME_LENGTH, pattern=_NO_NUL)]
NameFilter = Annotated[str | None, Query(max_length=limits.MAX_NAME_LENGTH, pattern=_NO_NUL)]
NumberFilter = Annotated[int | None, Query(ge=0, le=LARGEST_ID)]
IDS = Query(
    pattern=rf"^{_RANGE}(,{_RANGE}){{0,99}}$", description="Up to 100 ids and ranges: `3,5-9`."
)
Limit = Annotated[int, Query(ge=1, le=1000)]
MaxSize = Annotated[
    int | None,
    Query(ge=0, le=LARGEST_ID, description="End the page early, at about this many bytes."),
]
Offset = Annotated[int, Query(ge=0, le=2**62)]
IdempotencyKey = Annotated[
    str | None,
    Header(
        max_length=limits.MAX_NAME_LENGTH,
        description="Repeating a request with the same key gives the first answer again.",
    ),
]
FromJob = Annotated[
    int | None,
    Header(
        alias="Sigmaq-From-Job",
        ge=1,
        le=LARGEST_ID,
        description="The job whose task is submitting, so that `explain` can tell a deadlock.",
    ),
]


def id_ranges(ids: str | None) -> list[tuple[int, int]]:
    ends = [part.split("-") for part in ids.split(",")] if ids else []
    return [(int(pair[0]), int(pair[-1])) for pair in ends]
