"""Parcels carry what is too large to repeat in each task. Each is known by its content's digest."""

import hashlib

DIGEST_PATTERN = r"^sha256:[0-9a-f]{64}$"


def digest_of(content: bytes) -> str:
    return f"sha256:{hashlib.sha256(content).hexdigest()}"
