"""Parcels: a job's attached files, or a pickled function, which are too large to put in each task.

A parcel is identified by the SHA-256 digest of its content.
"""

import hashlib
import re
from collections.abc import Sequence

DIGEST_PATTERN = r"^sha256:[0-9a-f]{64}$"
# A task has this in place of a digest when an executor's function is imported, and not pickled.
BY_NAME = "by-name"
# These names are left out when a folder is attached. `.sigmaq` holds the administrator's token.
LEFT_OUT = {".git", ".sigmaq", ".venv", "__pycache__"}


def digest_of(content: bytes) -> str:
    return f"sha256:{hashlib.sha256(content).hexdigest()}"


def is_packed(files: Sequence[str]) -> bool:
    """Whether a job's `files` have been packed, and so hold one parcel's digest and no paths."""
    return len(files) == 1 and re.fullmatch(DIGEST_PATTERN, files[0]) is not None


def name_of(path: str) -> str:
    """The name that an attached file or folder has at the worker.

    The name is "" for `.`, `..` and `~`, whose contents are attached with no folder around them.
    """
    name = path.rstrip("/").rpartition("/")[2]
    return "" if name in (".", "..", "~") else name
