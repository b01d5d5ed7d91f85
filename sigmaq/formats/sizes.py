"""Limits that are checked while a file is read, so that too large a file is refused early."""

from sigmaq import limits


def passed_limit(*, jobs: int, tasks: float, clusters: int) -> str | None:
    """A phrase that names the first limit that the counts exceed, or None if they exceed none."""
    if jobs > limits.MAX_JOBS:
        return f"past the limit of {limits.MAX_JOBS:,} jobs"
    if tasks > limits.MAX_TASKS:
        return f"past the limit of {limits.MAX_TASKS:,} tasks"
    if clusters > limits.MAX_CLUSTERS:
        return f"past the limit of {limits.MAX_CLUSTERS:,} clusters"
    return None
