"""Waiting for an embedded stack's parts to come up, and saying why when that takes long."""

import math
import time
from collections.abc import Callable
from functools import cache

from sigmaq.client.api import Api
from sigmaq.errors import UnreachableError
from sigmaq_cli.output import note
from sigmaq_cli.stack.supervisor import Supervisor

_START_SECONDS = 600.0  # This allows for compiling on a slow machine.
_POLL_SECONDS = 0.05
_QUIET_SECONDS = 2.0


def none_within(seconds: float) -> Callable[[int], bool]:
    """Return a test that passes once no machine is online, or `seconds` after it first finds one.

    A worker that outlasts its lease is alive on another machine, and only shares a name with one of
    the stack's.
    """
    deadline = cache(lambda: time.monotonic() + seconds)
    return lambda online: not online or time.monotonic() > deadline()


class Readiness:
    """A test of whether the coordinator is healthy and the stack's workers are as expected."""

    def __init__(self, api: Api, own: set[tuple[str, str]], enough: Callable[[int], bool]) -> None:
        """`enough` judges how many machines the `own` workers have online. Others may join too."""
        self._api = api
        self._own = own
        self._enough = enough
        self._first_seen: dict[str, float] = {}

    def __call__(self) -> bool:
        try:
            trouble = self._api.get("/v1/overview")["trouble"]
            clusters = [] if trouble else self._api.get("/v1/clusters")["clusters"]
        except UnreachableError:
            return False
        if trouble:
            self._tell(trouble)
        online = sum(
            len(worker["machines"])
            for cluster in clusters
            for worker in cluster["workers"]
            if (cluster["name"], worker["name"]) in self._own
        )
        return not trouble and self._enough(online)

    def _tell(self, trouble: str) -> None:
        """Print each trouble once, if it lasts.

        Compiling is reported at once, and warming up is never reported.
        """
        seen = self._first_seen.setdefault(trouble, time.monotonic())
        quiet = 0.0 if "compiling" in trouble else _QUIET_SECONDS
        if time.monotonic() >= seen + quiet and "warming up" not in trouble:
            note(trouble)
            self._first_seen[trouble] = math.inf


def wait_until(supervisor: Supervisor, ready: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while not ready():
        supervisor.check(restart=False)
        if time.monotonic() > deadline:
            raise supervisor.failure(f"{what} did not start within {_START_SECONDS:.0f} s")
        time.sleep(_POLL_SECONDS)
