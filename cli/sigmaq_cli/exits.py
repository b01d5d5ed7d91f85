"""Exit codes."""

from sigmaq.errors import SigmaqError, UnreachableError, WaitTimeoutError

JOB_FAILED = 1
BAD_INPUT = 2
UNREACHABLE = 3
TIMED_OUT = 4
INTERRUPTED = 130  # as shells report SIGINT
CLOSED_PIPE = 141  # and SIGPIPE


def code_of(error: SigmaqError) -> int:
    if isinstance(error, UnreachableError):
        return UNREACHABLE
    return TIMED_OUT if isinstance(error, WaitTimeoutError) else BAD_INPUT
