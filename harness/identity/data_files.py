"""Finding the file of a measured problem again. Cells store the hash of its content in place of its path."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

from harness.errors import InputError

HASH_PREFIX = "sha256:"


def hash_of_file(path: str) -> str | None:
    """Return the hash as cells store it, or None if there is no such file or it cannot be read."""
    try:
        if not (file := Path(path).expanduser()).is_file():
            return None
        with file.open("rb") as stream:
            return HASH_PREFIX + hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return None


def file_with_hash(wanted: str, paths: Iterable[str], problem: str, data_source: str) -> str:
    """Return the first path whose file has this hash. Raises InputError, which says where to get it, if none has."""
    hashes = {path: hash_of_file(path) for path in paths}
    for path, found in hashes.items():
        if found == wanted:
            return path
    sentences = [f"{problem} needs the data file with the SHA-256 {wanted.removeprefix(HASH_PREFIX)}."]
    sentences += [f"{path} has another content." for path, found in hashes.items() if found]
    raise InputError(" ".join(filter(None, [*sentences, data_source, "Give its path with --data FILE"])))
