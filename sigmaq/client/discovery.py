"""Which coordinator to talk to, and with which token."""

import os
from urllib.parse import urlsplit

from sigmaq.client.stacks import DEFAULT_PORT, running_stacks
from sigmaq.errors import InputError, UnreachableError

_EXAMPLE = f"http://127.0.0.1:{DEFAULT_PORT}"


def find_coordinator(url: str | None, token: str | None) -> tuple[str, str]:
    """The URL and the token: as given, or else from the environment, or else a local stack's."""
    url = (url or os.environ.get("SIGMAQ_URL", "")).strip()
    token = checked_token((token or os.environ.get("SIGMAQ_TOKEN", "")).strip())
    if url:
        url = checked_url(url)
        return (url, token) if token else _with_local_token(url)
    if not (stacks := running_stacks()):
        raise UnreachableError(
            "no coordinator was found: start one here with `sigmaq up`, or set SIGMAQ_URL "
            f"(such as {_EXAMPLE}) and SIGMAQ_TOKEN"
        )
    stack = next((each for each in stacks if each.token == token), stacks[0])
    return stack.url, token or stack.token


def _with_local_token(url: str) -> tuple[str, str]:
    """Return the URL and token of the local stack at `url`, or else `url` with no token.

    `localhost` is replaced by 127.0.0.1, because it may also mean ::1, where another program could
    be listening and would receive the token.
    """
    address = url.replace("://localhost:", "://127.0.0.1:", 1)
    return next((stack for stack in running_stacks() if stack.url == address), (url, ""))


def checked_token(token: str) -> str:
    if not (token.isascii() and token.isprintable()):
        raise InputError("the token must be one line of printable ASCII: check SIGMAQ_TOKEN")
    return token


def checked_url(url: str) -> str:
    """Validate the URL, and return it without its query, fragment or trailing slash.

    No error message repeats the URL, which may hold a password or the dashboard's token.
    """
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not (usable and url.isprintable() and " " not in url):
        raise InputError(
            f"the coordinator's URL must be http:// or https:// and a host, such as {_EXAMPLE}"
        )
    if "@" in parts.netloc:
        raise InputError("the coordinator's URL must hold no user or password: set SIGMAQ_TOKEN")
    return f"{parts.scheme}://{parts.netloc}{parts.path.rstrip('/')}"
