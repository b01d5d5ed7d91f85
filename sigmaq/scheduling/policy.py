"""The algorithms' names and settings, apart from their code so that they load nothing heavy."""

from dataclasses import dataclass
from typing import Literal, get_args

from sigmaq.errors import InputError
from sigmaq.text.wording import quote, suggest

Algorithm = Literal["auto", "cc-tspt", "cc-atspt", "cc-lp", "swag", "wspt", "fifo"]
ALGORITHMS: tuple[Algorithm, ...] = get_args(Algorithm)


def require_algorithm(name: str) -> None:
    if name not in ALGORITHMS:
        raise InputError(f"unknown algorithm {quote(name)}: {suggest(str(name), ALGORITHMS)}")


@dataclass(frozen=True)
class Policy:
    algorithm: Algorithm
    reserve: bool = True  # If this is set, `auto` keeps some machines free for short work.
    max_wait: float | None = None  # A job goes first this many seconds after its release.
    seed: int = 0
    fair_share: bool = False  # If this is set, weights order only each user's own jobs.

    @property
    def reserves(self) -> bool:
        return self.reserve and self.algorithm == "auto"
