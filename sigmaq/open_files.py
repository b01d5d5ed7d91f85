"""The limit on a process's open files."""

import resource
from contextlib import suppress

COORDINATOR_FILES = 65_536  # what a coordinator asks for: each worker and waiting client takes one


def allow_open_files(wanted: int) -> int:
    """Raise the limit to so many, as far as that is allowed. Returns the limit."""
    limit, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limit == resource.RLIM_INFINITY:
        return wanted
    allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    with suppress(ValueError, OSError):  # macOS has a cap that it does not report
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(limit, allowed), hard))
        return max(limit, allowed)
    return limit
