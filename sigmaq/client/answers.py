"""Turns the answer to a request into a document, or into an error that says what to do next."""

import ssl
from typing import Any

import httpx

from sigmaq.client.outages import OutageError, is_temporary
from sigmaq.errors import (
    AccessError,
    ConflictError,
    InputError,
    NotFoundError,
    SigmaqError,
    TooLargeError,
    UnreachableError,
)

_REFUSALS = {
    400: InputError,
    404: NotFoundError,
    409: ConflictError,
    413: TooLargeError,
    422: InputError,
}
_NO_ROUTE = "Not Found"
_START = "start one with `sigmaq up`"
_CHECK = "check the address (--url or SIGMAQ_URL)"
# OpenSSL's codes for the flaws that only strict checking refuses, each with the extension to add.
_STRICT_FLAWS = {
    85: "authorityKeyIdentifier=keyid",
    86: "subjectKeyIdentifier=hash",
    89: "basicConstraints=critical,CA:TRUE",
    92: "keyUsage=critical,digitalSignature,keyCertSign",
}


class _Document(dict[str, Any]):
    """A JSON answer in which a missing field means that the server is not a coordinator."""

    url: str

    def __missing__(self, key: str) -> Any:
        raise _not_a_coordinator(self.url, f"its answer has no `{key}`")


def read_answer(response: httpx.Response, url: str) -> Any:
    """Return the answer's JSON object, or None for a 204. Raise for any other answer."""
    status = response.status_code
    if status == 204:
        return None
    try:
        body = response.json()
    except ValueError:
        body = None
    if response.is_success and isinstance(body, dict):
        document = _Document(body)
        document.url = url
        return document
    raise _refusal(response, own_words(body), url)


def own_words(body: object) -> str | None:
    """What the coordinator says in a refusal's JSON, or None if this is a proxy's answer."""
    if not isinstance(body, dict) or "title" in body:  # RFC 9457's documents have a `detail` too
        return None
    detail = body.get("detail")
    return detail if isinstance(detail, str) else None


def no_answer(error: httpx.RequestError, url: str) -> UnreachableError:
    """The error for a request that got no HTTP answer: an OutageError, unless TLS trust failed."""
    cause: BaseException | None = error
    while cause and not isinstance(cause, ssl.SSLError):
        cause = cause.__cause__ or cause.__context__
    if isinstance(cause, ssl.SSLCertVerificationError):
        return untrusted(cause, url)
    if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
        outage = OutageError(
            f"TLS with {url} failed ({error}): if it serves none, use http://"
            if cause
            else f"no coordinator answers at {url} ({error}): {_START}, or {_CHECK}"
        )
        outage.sent = False
        return outage
    if isinstance(error, httpx.ProxyError):
        outage = OutageError(
            f"the proxy cannot reach {url} ({error}): {_CHECK}, HTTPS_PROXY and NO_PROXY"
        )
        outage.sent = False
        return outage
    if isinstance(error, httpx.TimeoutException):
        return OutageError(f"{url} did not answer in time: see the coordinator's log, or {_CHECK}")
    return OutageError(
        f"{url} gave no HTTP answer, so the coordinator has stopped or something else is on "
        f"that port: {_CHECK}{tls_hint(url)}"
    )


def untrusted(error: ssl.SSLCertVerificationError, url: str) -> UnreachableError:
    """The error for a certificate that failed verification.

    `url` is only shown, so it may also name a proxy, whose certificate can be the one at fault.
    """
    if extension := _STRICT_FLAWS.get(error.verify_code):
        way_out = (
            "from 3.13 on, Python requires this. Make the certificate or its authority's again "
            f"with `-addext {extension}` for `openssl req`; the key can stay"
        )
    else:
        way_out = (
            f"{_CHECK}, or name a copy of it, or of its authority's, in SIGMAQ_TLS_CA or "
            "SSL_CERT_FILE"
        )
    return UnreachableError(
        f"the certificate of {url} is not trusted ({error.verify_message}): {way_out}"
    )


def tls_hint(url: str) -> str:
    """Advice to try https:// for an http:// URL, as a TLS server hangs up on plain requests."""
    return "; if it serves TLS, use https://" if url.startswith("http://") else ""


def _refusal(response: httpx.Response, detail: str | None, url: str) -> SigmaqError:
    status = response.status_code
    said = f"{status} {response.reason_phrase}".strip()
    if is_temporary(status):
        return OutageError(
            f"the coordinator at {url} cannot serve this now ({detail}): see its log"
            if detail
            else f"{url} answered {said}, so the coordinator is away or has failed, or something "
            f"else is at that address: see its log, or {_CHECK}"
        )
    if status == 401 and detail:
        given = "Authorization" in response.request.headers
        problem = f"{url} refused the request: {detail}" if given else f"{url} needs a token"
        return AccessError(
            f"{problem}. Set SIGMAQ_TOKEN to the coordinator's own (in .sigmaq/token by default), "
            "or to one from `sigmaq token create`. A local `sigmaq up` needs it unset."
        )
    if status == 403 and detail:
        return AccessError(f"{detail}: an administrator can make one with `sigmaq token create`")
    if status in _REFUSALS and detail not in (None, _NO_ROUTE):
        return _REFUSALS[status](detail)
    if status == 413:
        return TooLargeError(f"a proxy at {url} finds the request too large: raise its limit")
    if response.has_redirect_location:
        return _not_a_coordinator(url, f"it redirects to {response.headers['Location']}")
    return _not_a_coordinator(url, f"it answered {said} with no sigmaq document")


def _not_a_coordinator(url: str, sign: str) -> UnreachableError:
    return UnreachableError(
        f"what listens at {url} is not a sigmaq coordinator of this release ({sign}): {_CHECK}"
    )
