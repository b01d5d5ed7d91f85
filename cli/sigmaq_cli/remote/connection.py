"""The commands' connection, which gives up sooner than a program's: a person is watching."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sigmaq.client.api import Api

_ANSWER_SECONDS = 15.0
_RETRY_SECONDS = 2.0
_LONG_ANSWER_SECONDS = 600.0
_LONG_RETRY_SECONDS = 5.0


def connect(url: str | None, *, slow: bool = False) -> "Api":
    """Connect to the coordinator. `slow` allows for requests that change millions of rows."""
    from sigmaq.client.api import Api
    from sigmaq.client.discovery import find_coordinator

    api = Api(*find_coordinator(url, None), timeout=_ANSWER_SECONDS, retry_for=_RETRY_SECONDS)
    return api.limited(_LONG_ANSWER_SECONDS, _LONG_RETRY_SECONDS) if slow else api
