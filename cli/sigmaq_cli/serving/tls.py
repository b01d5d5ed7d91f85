"""The coordinator's certificate, checked at start so that its faults show before any client."""

import ssl
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from sigmaq.errors import InputError

_HANDSHAKE_ROUNDS = 3


class Tls(NamedTuple):
    context: ssl.SSLContext
    hosts: list[str]  # the names and addresses that the certificate is for


def load_tls(certificate: Path | None, key: Path | None) -> Tls | None:
    if certificate is None:
        if key:
            raise InputError("--tls-key needs --tls-cert")
        return None
    for flag, path in (("--tls-cert", certificate), ("--tls-key", key or certificate)):
        try:
            path.open().close()
        except OSError as error:
            raise InputError(f"cannot read {flag} {path}: {error.strerror}") from None
    client = _client_context(certificate)
    server = _server_context(certificate, key)
    try:
        presented = _presented(server, client)
    except ssl.SSLCertVerificationError as error:
        raise InputError(
            f"clients would refuse --tls-cert {certificate} ({error.verify_message}): get a new one"
        ) from None
    names = presented.get("subjectAltName", ())
    return Tls(server, [name for kind, name in names if kind in ("DNS", "IP Address")])


def _client_context(certificate: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    try:
        context.load_verify_locations(certificate)
    except ssl.SSLError:
        raise InputError(f"--tls-cert {certificate} holds no certificate in PEM form") from None
    return context


def _server_context(certificate: Path, key: Path | None) -> ssl.SSLContext:
    def refuse_to_prompt() -> str:
        raise InputError(
            f"the key in {key or certificate} has a passphrase: remove it with `openssl pkey`"
        )

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, refuse_to_prompt)
    except ssl.SSLError as error:
        if "TOO_SMALL" in str(error.reason):
            raise InputError(f"the key of {certificate} is too short: get a new one") from None
        raise InputError(
            f"{key or certificate} does not hold the PEM key of the first certificate in "
            f"{certificate}: name that key with --tls-key"
        ) from None
    return context


def _presented(server: ssl.SSLContext, client: ssl.SSLContext) -> dict[str, Any]:
    """Return the certificate as a client sees it. `ssl` decodes one only in a handshake."""
    to_server, to_client = ssl.MemoryBIO(), ssl.MemoryBIO()
    asking = client.wrap_bio(to_client, to_server)
    answering = server.wrap_bio(to_server, to_client, server_side=True)
    for end in (asking, answering) * _HANDSHAKE_ROUNDS:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return asking.getpeercert() or {}
