"""Atomic writes to local files."""

import os
import uuid
from pathlib import Path


def write_atomically(path: Path, content: bytes, scratch: Path | None = None) -> None:
    """Create or replace a file, and any missing folders, so that no reader sees it half written. Raises OSError.

    The temporary file ends in `.part`. It is hidden beside `path`, or lies in `scratch` on the same file system.
    """
    name = f"{uuid.uuid4().hex}.part"
    temporary = scratch / name if scratch else path.with_name(f".{name}")
    for directory in (path.parent, temporary.parent):
        directory.mkdir(parents=True, exist_ok=True)
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())  # or a power cut could leave the new name with no content
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
