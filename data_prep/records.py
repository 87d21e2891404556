"""Versioned JSON files, and the fingerprints that name things by their content."""

import hashlib
import json
from pathlib import Path
from typing import Any

from jpegmend.files import write_atomically

FORMAT = 1
Record = dict[str, Any]


class SetupError(ValueError):
    """Something that the user must put right. Its message is all that is shown."""


def fingerprint(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]


def file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def read_record(path: Path) -> Record | None:
    """None if the file is absent or garbled, so that what it stood for is made again."""
    try:
        return parse_record(path.read_bytes(), path)
    except FileNotFoundError:
        return None


def parse_record(text: bytes, path: Path) -> Record | None:
    try:
        record = json.loads(text)
    except ValueError:
        return None
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        return None
    if record["format"] > FORMAT:
        raise SetupError(
            f"{path} has format {record['format']}, and this version reads up to {FORMAT}: "
            "upgrade jpegmend"
        )
    return record


def record_bytes(fields: Record) -> bytes:
    return json.dumps({"format": FORMAT, **fields}, indent=1, allow_nan=False).encode() + b"\n"


def write_record(path: Path, fields: Record) -> bool:
    """Whether anything changed: an equal file is left alone."""
    text = record_bytes(fields)
    if read_record(path) == json.loads(text):
        return False
    write_atomically(path, text)
    return True
