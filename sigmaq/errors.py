"""The errors that sigmaq raises on purpose. Each message names the cause and the way out."""


class SigmaqError(Exception):
    """The base of every error that sigmaq raises on purpose."""


class InputError(SigmaqError, ValueError):
    """A workload, file or argument breaks a rule. Nothing was stored."""


class TooLargeError(InputError):
    """The input is past one of the stated limits."""
