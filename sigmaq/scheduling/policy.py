"""The algorithms' names and settings, apart from their code so that they load nothing heavy."""

from dataclasses import dataclass
from typing import Literal, get_args

Algorithm = Literal["auto", "cc-tspt", "cc-atspt", "cc-lp", "swag", "wspt", "fifo"]
ALGORITHMS: tuple[Algorithm, ...] = get_args(Algorithm)


@dataclass(frozen=True)
class Policy:
    algorithm: Algorithm
    reserve: bool = True  # whether `auto` keeps machines back for short work
    max_wait: float | None = None  # seconds from its release after which a job goes first
    seed: int = 0
    fair_share: bool = False  # whether weights order only each user's own jobs

    @property
    def reserves(self) -> bool:
        return self.reserve and self.algorithm == "auto"
