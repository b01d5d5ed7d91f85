"""The administrator's token."""

import os
from pathlib import Path

from sigmaq.client.stacks import write_privately
from sigmaq.errors import InputError


def admin_token(file: Path) -> str:
    """SIGMAQ_TOKEN, or else the token in `file`, which is made if need be."""
    token = os.environ.get("SIGMAQ_TOKEN", "").strip() or _stored_token(file)
    if not (token.isascii() and token.isprintable()):
        raise InputError("the administrator's token must be printable ASCII, as HTTP headers are")
    return token


def _stored_token(file: Path) -> str:
    from sigmaq_db.tokens import new_secret

    try:
        if not (file.exists() and file.read_text().strip()):
            file.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            write_privately(file, new_secret() + "\n")
        elif file.stat().st_mode & 0o077 and os.access(file, os.W_OK):
            file.chmod(0o600)
        return file.read_text().strip()
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot use the token file {file}: {error}") from None
