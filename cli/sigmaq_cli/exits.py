"""Exit codes."""

from sigmaq.errors import SigmaqError, UnreachableError, WaitTimeoutError

JOB_FAILED = 1
BAD_INPUT = 2
UNREACHABLE = 3
TIMED_OUT = 4
INTERRUPTED = 130  # Shells report death by SIGINT as this code.
CLOSED_PIPE = 141  # Shells report death by SIGPIPE as this code.


def code_of(error: SigmaqError) -> int:
    if isinstance(error, UnreachableError):
        return UNREACHABLE
    return TIMED_OUT if isinstance(error, WaitTimeoutError) else BAD_INPUT
