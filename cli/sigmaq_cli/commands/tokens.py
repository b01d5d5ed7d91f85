"""`token`: who may use the service, and how much of it."""

from typing import Annotated, Any, Literal

import typer

from sigmaq.errors import InputError
from sigmaq.limits import MAX_QUEUED, MAX_SHARE, MAX_STORED_BYTES, MIN_SHARE
from sigmaq.text.sizes import read_size, spell_size
from sigmaq.text.wording import quote
from sigmaq_cli.joining import is_local, joining_line, site_url
from sigmaq_cli.options import JsonFlag, UrlOption
from sigmaq_cli.output import figure, note, print_json, print_table, say
from sigmaq_cli.remote.connection import connect

TokenName = Annotated[str, typer.Argument(metavar="NAME", help="Who or what holds the token.")]
Share = Annotated[
    float | None,
    typer.Option(metavar="N", help="Its part of the machines under --fair-share; 1 at first."),
]
MaxQueued = Annotated[
    int | None,
    typer.Option(metavar="TASKS", help="The most that it may have waiting.", min=0, max=MAX_QUEUED),
]
MaxStored = Annotated[
    str | None,
    typer.Option(metavar="SIZE", help="The most that its jobs may keep stored, such as 10G."),
]


def create_token(
    name: TokenName,
    role: Annotated[
        Literal["read", "user", "submit", "admin", "worker"],
        typer.Option(help="To look; to run own jobs; to change any; to operate; or for a site."),
    ] = "submit",
    cluster: Annotated[
        str | None, typer.Option(metavar="NAME", help="The one that a worker token may join.")
    ] = None,
    share: Share = None,
    max_queued: MaxQueued = None,
    max_stored: MaxStored = None,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Make a token and print it, this once.

    Example: sigmaq token create ada --role user --share 2 --max-queued 10000
    """
    body = {"name": name, "role": role} | _limits(share, max_queued, max_stored)
    if cluster is not None:
        body["cluster"] = cluster
    api = connect(url)
    answer = api.post("/v1/tokens", body, repeatable=False)
    if role == "worker":
        _show_joining(answer, site_url(api.url, answer["url"]), as_json)
    elif as_json:
        print_json(answer)
    else:
        _show_secret(answer)


def update_token(
    name: TokenName,
    share: Share = None,
    max_queued: MaxQueued = None,
    max_stored: MaxStored = None,
    unlimited: Annotated[bool, typer.Option("--unlimited", help="Lift --max-queued.")] = False,
    unlimited_storage: Annotated[
        bool, typer.Option("--unlimited-storage", help="Lift --max-stored.")
    ] = False,
    new_secret: Annotated[
        bool, typer.Option("--new-secret", help="Print a secret that replaces the old one.")
    ] = False,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Change a token's share, limits or secret. Its holder keeps their jobs.

    Example: sigmaq token update ada --share 3
    """
    from sigmaq.client.api import segment

    if unlimited and max_queued is not None:
        raise InputError("give either --max-queued TASKS or --unlimited")
    if unlimited_storage and max_stored is not None:
        raise InputError("give either --max-stored SIZE or --unlimited-storage")
    lifted = {"max_queued": unlimited, "max_stored": unlimited_storage}
    body = _limits(share, max_queued, max_stored) | {key: None for key in lifted if lifted[key]}
    if not (body or new_secret):
        raise InputError(
            "nothing to change: give --share, --max-queued, --max-stored or --new-secret"
        )
    answer = connect(url).patch(f"/v1/tokens/{segment(name)}", body | {"new_secret": new_secret})
    if as_json:
        print_json(answer)
    elif new_secret:
        _show_secret(answer)
    else:
        limit = "any number of" if answer["max_queued"] is None else f"{answer['max_queued']:,}"
        say(f"{name} has share {_cell(answer['share'])}, and may queue {limit} tasks")
        if (most := answer.get("max_stored")) is not None:
            say(f"it has stored {spell_size(answer['stored_bytes'])} of {spell_size(most)}")


def list_tokens(url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """List the tokens' names, roles and limits.

    Example: sigmaq token list
    """
    answer = connect(url).get("/v1/tokens")
    if as_json:
        print_json(answer)
    elif answer["tokens"]:
        headers = ["role", "created", "cluster", ">share", ">max queued"]
        headers += [">stored", ">max stored", "name"]
        print_table(headers, map(_token_row, answer["tokens"]))
    else:
        note("there is only the coordinator's own token: `sigmaq token create NAME` adds one")


def revoke_token(name: TokenName, url: UrlOption = None, as_json: JsonFlag = False) -> None:
    """Revoke a token at once.

    Example: sigmaq token revoke grafana
    """
    from sigmaq.client.api import segment

    connect(url).delete(f"/v1/tokens/{segment(name)}")
    if as_json:
        print_json({"revoked": name})
    else:
        say(f"revoked the token {name}")


def _limits(share: float | None, max_queued: int | None, max_stored: str | None) -> dict[str, Any]:
    if share is not None and not MIN_SHARE <= share <= MAX_SHARE:
        raise InputError(f"--share is {share:g}, but must be from {MIN_SHARE} to {MAX_SHARE:,.0f}")
    given = {"share": share, "max_queued": max_queued}
    if max_stored is not None:
        given["max_stored"] = _bytes_to_store(max_stored)
    return {name: value for name, value in given.items() if value is not None}


def _bytes_to_store(text: str) -> int:
    size = read_size(text)
    if size is None or size > MAX_STORED_BYTES:
        raise InputError(
            f"--max-stored is {quote(text)}, but must be a size such as 500M or 10G, up to "
            f"{spell_size(MAX_STORED_BYTES)}. A bare number is MiB"
        )
    return size


def _show_secret(token: dict[str, Any]) -> None:
    say(token["token"])
    note(f"this {token['role']} token is not shown again; its holder sets SIGMAQ_TOKEN to it")


def _show_joining(token: dict[str, Any], url: str, as_json: bool) -> None:
    line = joining_line(url, token["token"], token["cluster"])
    if as_json:
        print_json(token | {"url": url, "command": line})
        return
    say(token["token"])
    note(f"this token is not shown again. On each of the site's hosts, run:\n\n  {line}\n")
    note("The --allow flags let all who submit run any code there: leave out what you do not want.")
    if is_local(url):
        note("Only this machine reaches that URL: for others, start the coordinator with --host.")
    if url.startswith("https://"):
        note(
            "If the certificate is self-signed, or from your own authority, set SIGMAQ_TLS_CA too."
        )


def _token_row(token: dict[str, Any]) -> list[object]:
    from sigmaq_cli.remote.display import clock

    limit = token.get("max_queued")
    submits = token.get("share") is not None
    stored = token.get("stored_bytes") if submits else None, token.get("max_stored")
    return [
        token["role"],
        clock(token["created_at"]),
        token.get("cluster") or "-",
        _cell(token.get("share")),
        "-" if limit is None else f"{limit:,}",
        *("-" if size is None else spell_size(size) for size in stored),
        token["name"],
    ]


def _cell(share: float | None) -> str:
    return "-" if share is None else figure(share)
