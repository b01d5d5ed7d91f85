"""Parcels carry what is too large to repeat in each task. Each is known by its content's digest."""

import hashlib
import re
from collections.abc import Sequence

DIGEST_PATTERN = r"^sha256:[0-9a-f]{64}$"
BY_NAME = "by-name"  # in place of a digest, for an executor's function that is not pickled
# Of an attached folder. `.sigmaq` holds the administrator's token.
LEFT_OUT = {".git", ".sigmaq", ".venv", "__pycache__"}


def digest_of(content: bytes) -> str:
    return f"sha256:{hashlib.sha256(content).hexdigest()}"


def is_packed(files: Sequence[str]) -> bool:
    """Whether a job's `files` are as a request has them: one parcel's digest, and no paths."""
    return len(files) == 1 and re.fullmatch(DIGEST_PATTERN, files[0]) is not None


def name_of(path: str) -> str:
    """The name that an attached file or folder arrives under. `.` has none: it is its contents."""
    name = path.rstrip("/").rpartition("/")[2]
    return "" if name in (".", "..", "~") else name
