"""How a coordinator is set up."""

from dataclasses import dataclass, field

from sigmaq.scheduling.policy import Policy

_LEAST_PATIENCE_SECONDS = 2.0


@dataclass(frozen=True)
class Settings:
    database: str = field(repr=False)
    redis: str = field(repr=False)
    admin_token: str = field(repr=False)
    policy: Policy
    lease: float  # seconds of silence after which a worker, or the planning coordinator, is gone
    time_limit: float  # seconds that `auto` may spend improving a plan that is already out
    url: str | None = None  # where it listens, as others reach it

    @property
    def patience(self) -> float:
        """How long a coordinator may be silent in a transaction that others wait for."""
        return max(self.lease, _LEAST_PATIENCE_SECONDS)
