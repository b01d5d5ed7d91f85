"""The Redis URL, read once for sigmaq's own connections and for Celery's."""

import re
import ssl
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from redis.connection import parse_url

from sigmaq.errors import InputError
from sigmaq.text.wording import quote, suggest

_FORM = (
    "--redis must look like redis://[USER:PASSWORD@]HOST:PORT/DB, rediss://… or "
    "unix:///PATH, with special characters in the password percent-encoded"
)
_PLAIN = ("db", "username", "password", "host", "port", "client_name")
_TLS_FILES = ("ssl_ca_certs", "ssl_ca_path", "ssl_certfile", "ssl_keyfile")
_TLS = (
    *_TLS_FILES,
    "ssl_ca_data",
    "ssl_cert_reqs",
    "ssl_check_hostname",
    "ssl_ciphers",
    "ssl_exclude_verify_flags",
    "ssl_include_verify_flags",
    "ssl_min_version",
    "ssl_ocsp_expected_cert",
    "ssl_password",
    "ssl_validate_ocsp",
    "ssl_validate_ocsp_stapled",
)
# A URL shared with other programs may set these options. They are ignored, because leases and
# scripts depend on sigmaq's own values.
_IGNORED = (
    "decode_responses",
    "encoding",
    "encoding_errors",
    "health_check_interval",
    "legacy_responses",
    "lib_name",
    "lib_version",
    "max_connections",
    "protocol",
    "retry_on_error",
    "retry_on_timeout",
    "socket_connect_timeout",
    "socket_keepalive",
    "socket_read_size",
    "socket_timeout",
    "timeout",
)


def url_options(url: str) -> dict[str, Any]:
    """The URL as arguments for redis-py's connections."""
    try:
        parts = urlsplit(url)
        parsed = parse_url(url)  # type: ignore[no-untyped-call]
    except ValueError as error:
        # The parser's own message can quote the password.
        option = re.match(r"Invalid value for '(\w+)'", str(error))
        problem = option and f"--redis has a value for {option[1]} that cannot be read"
        raise InputError(problem or _FORM) from None
    if parts.scheme != "unix" and parts.path.strip("/") and "db" not in parsed:
        raise InputError(_FORM)
    for name, value in parse_qsl(parts.query):
        _check_option(name, value, tls=parts.scheme == "rediss")
    options = {name: value for name, value in parsed.items() if name not in _IGNORED}
    if parts.scheme == "rediss":
        options["ssl_cert_reqs"] = _verify_mode(options.get("ssl_cert_reqs", "required"))
    return options


def _check_option(name: str, value: str, tls: bool) -> None:
    known = (*_PLAIN, *_TLS, *_IGNORED)
    if name not in known:
        if "@" in name + value:  # the rest of a password that holds a `?`
            raise InputError(_FORM)
        raise InputError(f"--redis has the unknown option {quote(name)}: {suggest(name, known)}")
    if name in _TLS and not tls:
        raise InputError(f"--redis has the option {name}, which needs TLS: begin it with rediss://")
    if name in _TLS_FILES and not Path(value).exists():
        raise InputError(f"--redis has {name}={value}, but there is no such file")


def _verify_mode(written: str) -> ssl.VerifyMode:
    """Read a verify mode in redis-py's spelling (`required`) or Celery's (`CERT_REQUIRED`)."""
    for mode in ssl.VerifyMode:
        if written.upper() in (mode.name, mode.name.removeprefix("CERT_")):
            return mode
    raise InputError(
        f"--redis has ssl_cert_reqs={quote(written)}, but it must be required, optional or none"
    )
