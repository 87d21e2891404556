"""Writing files so that a crash or a full disk never leaves half of one."""

import os
import secrets
from pathlib import Path


def write_atomically(path: Path, data: bytes) -> None:
    """Give `path` all of `data` or leave it as it was. Missing folders are made."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Not derived from the target's name, which may already be as long as names can be.
    temporary = path.with_name(f".jpegmend-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
