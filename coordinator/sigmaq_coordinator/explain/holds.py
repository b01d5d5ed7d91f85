"""What holds tasks back, and how the answers of several clusters or shapes become one."""

from collections.abc import Mapping
from typing import NamedTuple

_NAMED_SITES = 3
# From the nearest to starting to the furthest.
_REASONS = (
    *("done", "running", "queued", "promised", "no_room", "reserved", "retrying", "not_released"),
    *("waiting", "unfit", "lifetime", "deadlock", "draining", "needs_upgrade", "too_large"),
    *("no_workers", "not_ready"),
)


class Hold(NamedTuple):
    reason: str  # a fixed word, for programs
    detail: str

    @property
    def distance(self) -> int:
        return _REASONS.index(self.reason)

    @property
    def is_standstill(self) -> bool:
        """Whether it lasts until someone acts."""
        return self.distance >= _REASONS.index("deadlock")


def at_any_of(holds: Mapping[str, Hold]) -> Hold:
    """A movable task's, from those by cluster: the nearest's reason, and each one's words.

    Clusters that could never hold it are not worth naming.
    """
    able = [cluster for cluster in holds if holds[cluster].reason != "too_large"]
    ranked = sorted(able or holds, key=lambda cluster: holds[cluster].distance)
    alike: dict[str, list[str]] = {}
    for cluster in ranked[:_NAMED_SITES]:
        alike.setdefault(holds[cluster].detail, []).append(cluster)
    told = [f"{' and '.join(clusters)}: {detail}" for detail, clusters in alike.items()]
    if untold := ranked[_NAMED_SITES:]:
        told.append(f"`sigmaq clusters` has the other {len(untold):,}")
    return Hold(holds[ranked[0]].reason, ". ".join(told))
