"""The services' logs: text or JSON lines on standard error, with no secret in them."""

import json
import logging
from collections.abc import Collection
from datetime import UTC, datetime
from urllib.parse import parse_qsl, unquote, urlsplit

from sigmaq_cli.output import printable

_CONTEXT = ("job", "cluster", "task", "attempt")
# Masking a shorter secret would garble the log, and the gaps would reveal the secret.
_SHORTEST_SECRET = 4
_CHATTY = ("celery", "kombu", "alembic", "uvicorn", "numba")


def passwords_in(*urls: str) -> set[str]:
    found: set[str] = set()
    for url in urls:
        try:
            parts = urlsplit(url)
        except ValueError:
            continue
        written = [parts.password or "", *(v for k, v in parse_qsl(parts.query) if "password" in k)]
        found.update(written, map(unquote, written))
    return found - {""}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool, secrets: Collection[str]) -> None:
        super().__init__()
        self._as_json = as_json
        self._secrets = sorted((s for s in secrets if len(s) >= _SHORTEST_SECRET), key=len)[::-1]

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), self._hide(record.getMessage())
        context = {name: getattr(record, name) for name in _CONTEXT if hasattr(record, name)}
        trace = self._hide(self.formatException(record.exc_info)) if record.exc_info else ""
        if self._as_json:
            head = {"time": time, "level": level, "logger": record.name, "message": message}
            return json.dumps(head | context | ({"traceback": trace} if trace else {}))
        pairs = "".join(f" {name}={value}" for name, value in context.items())
        line = f"{time} {level:<7} {message}{pairs}".replace("\n", "\\n")
        return printable(f"{line}\n{trace}".rstrip())

    def _hide(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text


def configure(level: str, as_json: bool, secrets: Collection[str]) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json, secrets))
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    logging.captureWarnings(True)
    for library in _CHATTY:
        logging.getLogger(library).setLevel(max(logging.WARNING, logging.root.level))
