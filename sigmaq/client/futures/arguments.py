"""The arguments of one task's calls as text, and the jobs that they wait for."""

import sys
from collections import defaultdict
from collections.abc import Awaitable, Iterable, Mapping
from concurrent import futures
from typing import TYPE_CHECKING, Any

from sigmaq import limits, values
from sigmaq.client.futures.future import Future, Ticket
from sigmaq.errors import InputError, TooLargeError

if TYPE_CHECKING:
    from sigmaq.client.futures.hub import Hub


class Arguments:
    """Collects the encoded arguments of one task's calls, and the futures among them."""

    def __init__(self, hub: "Hub") -> None:
        self.texts: list[str] = []
        self.size = 0
        # This is the warning for the first call whose arguments changed their type.
        self.conversion: str | None = None
        self.parents: set[Ticket] = set()
        self._hub = hub
        self._names: dict[int | Ticket, str] = {}

    @property
    def inputs(self) -> dict[str, int | Ticket]:
        return {name: parent for parent, name in self._names.items()}

    def add_call(self, args: Iterable[Any], kwargs: Mapping[str, Any], label: str = "") -> None:
        """Encode one call's arguments. `label` names the call in messages, as in " for item 3"."""
        written = []
        for root, part in (("args", list(args)), ("kwargs", dict(kwargs))):
            writer = values.Writer(self._substitute)
            try:
                written.append(writer.write(part))
            except values.CannotTravelError as error:
                raise InputError(f"an argument{label} cannot travel: {error.at(root)}") from None
            if not self.conversion and (conversions := writer.conversions(root)):
                self.conversion = f"an argument{label} changed its type: {conversions}"
        text = values.as_text(written)
        self.texts.append(text)
        # The text goes into the request as a JSON string, so its escapes count too.
        self.size += len(text) + text.count('"') + text.count("\\")
        if self.size > limits.MAX_PARCEL_BYTES:
            raise TooLargeError(
                f"the arguments{label} come to {self.size:,} bytes, over the limit of "
                f"{limits.MAX_PARCEL_BYTES:,} for a task: keep data at its site, and pass a path"
            )

    def _substitute(self, value: object) -> object:
        if isinstance(value, Future):
            if (parent := parent_of(value, self._hub)) is None:
                return []
            self.parents.add(value._ticket)
            name = self._names.setdefault(parent, f"{values.HIDDEN}{len(self._names)}")
            return values.Input(name, value._ticket.only)
        if isinstance(value, futures.Future | Awaitable):
            raise values.CannotTravelError("is not a future of sigmaq's: pass its result")
        if type(value) is defaultdict or _is_numpy_variant(value):
            return values.Converted(values.as_base(value))
        raise values.CannotTravelError(
            f"is of type {type(value).__name__}: pass plain data, or bind it to the function with "
            "functools.partial, which is pickled"
        )


def _is_numpy_variant(value: object) -> bool:
    """Whether the value is a numpy memmap or scalar, such as a row of a record array."""
    numpy = sys.modules.get("numpy")
    return numpy is not None and (type(value) is numpy.memmap or isinstance(value, numpy.generic))


def parent_of(future: Future[Any], hub: "Hub") -> int | Ticket | None:
    """Return the future's job id, or its ticket if this client has not yet stored the job.

    Returns None for the future of an empty `spread`, which has no job.
    """
    ticket = future._ticket
    if ticket.ended and ticket.job_id is None and not ticket.error:
        return None
    if ticket.hub is hub:
        return ticket.job_id or ticket
    if ticket.hub.api.url != hub.api.url:
        raise InputError(
            f"a future is of another coordinator, {ticket.hub.api.url}: pass its result"
        )
    return future.job_id
