"""The limits that a file is held to while it is read, so that one past them is refused at once."""

from sigmaq import limits


def passed_limit(*, jobs: int, tasks: float, clusters: int) -> str | None:
    if jobs > limits.MAX_JOBS:
        return f"past the limit of {limits.MAX_JOBS:,} jobs"
    if tasks > limits.MAX_TASKS:
        return f"past the limit of {limits.MAX_TASKS:,} tasks"
    if clusters > limits.MAX_CLUSTERS:
        return f"past the limit of {limits.MAX_CLUSTERS:,} clusters"
    return None
