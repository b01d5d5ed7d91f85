"""The reasons for which tasks wait, and how the reasons of several clusters become one."""

from collections.abc import Mapping
from typing import NamedTuple

_NAMED_SITES = 3
# The reasons are ordered from the nearest to starting to the furthest.
_REASONS = (
    *("done", "running", "queued", "promised", "no_room", "reserved", "retrying", "not_released"),
    *("waiting", "unfit", "lifetime", "deadlock", "draining", "needs_upgrade", "too_large"),
    *("no_workers", "not_ready"),
)


class WaitReason(NamedTuple):
    """Why some tasks have not started, as a fixed word and as a sentence for users."""

    reason: str  # a fixed word, for programs
    detail: str

    @property
    def distance(self) -> int:
        """How far the tasks are from starting, as a rank among the reasons."""
        return _REASONS.index(self.reason)

    @property
    def is_standstill(self) -> bool:
        """Whether the tasks will wait until a person acts."""
        return self.distance >= _REASONS.index("deadlock")


def at_any_of(causes: Mapping[str, WaitReason]) -> WaitReason:
    """Combine a movable task's reasons, given by cluster, into one.

    The result has the reason that is nearest to starting, and the details of the nearest few
    clusters. Clusters that are too small for the task are left out, unless all are.
    """
    able = [cluster for cluster in causes if causes[cluster].reason != "too_large"]
    ranked = sorted(able or causes, key=lambda cluster: causes[cluster].distance)
    alike: dict[str, list[str]] = {}
    for cluster in ranked[:_NAMED_SITES]:
        alike.setdefault(causes[cluster].detail, []).append(cluster)
    told = [f"{' and '.join(clusters)}: {detail}" for detail, clusters in alike.items()]
    if untold := ranked[_NAMED_SITES:]:
        told.append(f"`sigmaq clusters` has the other {len(untold):,}")
    return WaitReason(causes[ranked[0]].reason, ". ".join(told))
