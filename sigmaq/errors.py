"""The errors that sigmaq raises on purpose. Each message names the cause and the way out."""

# The client knows by these words that a refused retry will soon be accepted.
STILL_STOPPING = "is still stopping its tasks"


class SigmaqError(Exception):
    """The base of every error that sigmaq raises on purpose."""


class InputError(SigmaqError, ValueError):
    """A workload, file or argument breaks a rule. Nothing was stored."""


class TooLargeError(InputError):
    """The input is past one of the stated limits."""


class NotFoundError(InputError):
    """There is no such job, batch, cluster or token."""


class ConflictError(InputError):
    """The request does not fit the present state, such as cancelling a finished job."""


class AccessError(InputError):
    """The token is missing or wrong, or its role does not allow the request."""


class UnreachableError(SigmaqError, ConnectionError):
    """The coordinator did not answer, or could not serve the request just now."""


class WaitTimeoutError(SigmaqError, TimeoutError):
    """The time to wait ran out. The jobs go on."""


class ConversionWarning(UserWarning):
    """An executor's argument or result arrives as another type than the one that was sent."""
