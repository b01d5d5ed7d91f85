"""The algorithms' names, apart from their code so that listing them loads nothing heavy."""

from typing import Literal, get_args

Algorithm = Literal["auto", "cc-tspt", "cc-atspt", "cc-lp", "swag", "wspt", "fifo"]
ALGORITHMS: tuple[Algorithm, ...] = get_args(Algorithm)
