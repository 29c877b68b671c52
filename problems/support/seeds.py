"""Seeds derived by hashing, so that no stream of random numbers depends on what else was drawn."""

import hashlib
import json


def derive_seed(*key: str | int) -> int:
    """Return a 63-bit seed that depends only on the key, and is the same on every machine."""
    text = json.dumps([part if isinstance(part, str) else int(part) for part in key])
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "big") >> 1
