"""The limit on a process's open files."""

import resource
from contextlib import suppress

# A coordinator asks for this many open files, as each worker and waiting client takes one.
COORDINATOR_FILES = 65_536


def allow_open_files(wanted: int) -> int:
    """Raise the soft limit towards `wanted`, as far as allowed, and return the resulting limit.

    If there is no limit, `wanted` is returned.
    """
    limit, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limit == resource.RLIM_INFINITY:
        return wanted
    allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    with suppress(ValueError, OSError):  # macOS has a cap that it does not report
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(limit, allowed), hard))
        return max(limit, allowed)
    return limit
