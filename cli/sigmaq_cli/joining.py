"""How a worker reaches its cluster: by Redis, or through a coordinator's gateway."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from sigmaq.errors import InputError

if TYPE_CHECKING:
    from sigmaq_workers.group.routes import GatewayAddress

_HOW = "`sigmaq token create NAME --role worker --cluster NAME`"
HOW_TO_JOIN = (
    f"run the line that {_HOW} prints, or `sigmaq worker --redis URL --cluster NAME --machines N`"
)


def choose_link(
    redis: str | None, urls: list[str] | None, token_file: Path | None
) -> "str | GatewayAddress":
    """Return the Redis URL or the gateway address by which a worker joins.

    A flag takes precedence over a variable. SIGMAQ_REDIS takes precedence over SIGMAQ_URL, which
    may have been set for clients.
    """
    from sigmaq.client.discovery import checked_token, checked_url
    from sigmaq_workers.group.routes import GatewayAddress

    if urls and redis and redis != os.environ.get("SIGMAQ_REDIS"):
        raise InputError("give either --url or --redis")
    if redis and not urls:
        return redis
    if not (urls := urls or os.environ.get("SIGMAQ_URL", "").split()):
        raise InputError("give the coordinator's --url, with a worker token, or its --redis URL")
    checked = [checked_url(url.strip()) for url in urls]
    if not (token := os.environ.get("SIGMAQ_TOKEN", "").strip() or _read_token_file(token_file)):
        raise InputError(
            f"a worker that joins by URL needs SIGMAQ_TOKEN or --token-file: {_HOW} makes a "
            "token. To join by Redis, give --redis"
        )
    return GatewayAddress(checked, checked_token(token))


def site_url(used: str, own: str | None) -> str:
    """Return the URL for a site's workers to join at.

    This is the URL that the client `used`. If that is a plain loopback address, which no other
    machine could reach, the coordinator's `own` URL is preferred.
    """
    local = is_local(used) and urlsplit(used).scheme == "http" and not urlsplit(used).path
    return own if own and local else used


def is_local(url: str) -> bool:
    from sigmaq.client.transport import is_this_machine

    return is_this_machine(urlsplit(url).hostname or "")


def joining_line(url: str, token: str, cluster: str) -> str:
    """Return the shell command that starts a worker with this token."""
    flags = ["--url", url, "--cluster", cluster, "--allow-commands", "--allow-module", "*"]
    return f"SIGMAQ_TOKEN={token} sigmaq worker {shlex.join(flags)}"


def _read_token_file(file: Path | None) -> str:
    try:
        return file.read_text().strip() if file else ""
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot use the token file {file}: {error}") from None
