"""Fetch the benchmarks' corpus, as `corpus.csv` lists it. Each file has its own licence."""

import argparse
import csv
import hashlib
import io
import sys
from collections import Counter
from http.client import HTTPException
from importlib.resources import files
from pathlib import Path, PurePosixPath
from typing import Literal, NamedTuple
from urllib.parse import quote
from urllib.request import urlopen

from PIL import Image

from jpegmend.files import write_atomically

SERVER = "https://raw.githubusercontent.com"

_LONGEST_SIDE = 1536  # of a reduced picture
_TIMEOUT_SECONDS = 60


class Entry(NamedTuple):
    file: str  # in the corpus
    repository: str
    commit: str
    path: str  # in the repository
    sha256: str  # of the file in the corpus
    made: str  # "copy", or "reduced" for a picture that is scaled down and encoded again


class FetchError(Exception):
    pass


def read_manifest(text: str) -> list[Entry]:
    entries = [Entry(**row) for row in csv.DictReader(io.StringIO(text))]
    for entry in entries:
        name = PurePosixPath(entry.file)
        if name.is_absolute() or ".." in name.parts:
            raise ValueError(f"{entry.file} would lie outside the corpus")
    return entries


def own_manifest() -> list[Entry]:
    return read_manifest((files(__package__) / "corpus.csv").read_text("utf-8"))


def fetch(
    entry: Entry, folder: Path, server: str
) -> Literal["there already", "fetched", "fetched, but encoded otherwise"]:
    """Raises FetchError for a download that fails, or a copy that has other bytes.

    A reduced picture's bytes depend on Pillow's version, so there the commit alone vouches.
    """
    target, is_copy = folder / entry.file, entry.made == "copy"
    if target.is_file():
        if is_copy and _sha256(target.read_bytes()) != entry.sha256:
            raise FetchError("a file with other content is in its place")
        return "there already"
    address = f"{server.rstrip('/')}/{entry.repository}/{entry.commit}/{quote(entry.path)}"
    try:
        with urlopen(address, timeout=_TIMEOUT_SECONDS) as response:
            data = response.read() if is_copy else reduced(response.read())
        is_listed = _sha256(data) == entry.sha256
        if is_copy and not is_listed:
            raise FetchError(f"{address} has another SHA-256 than the manifest gives")
        write_atomically(target, data)
    except (OSError, HTTPException) as error:
        raise FetchError(f"{address}: {error}") from None
    return "fetched" if is_listed else "fetched, but encoded otherwise"


def reduced(original: bytes) -> bytes:
    """At most 1,536 pixels a side, as JPEG of quality 92 and 4:4:4, without metadata."""
    picture, stream = Image.open(io.BytesIO(original)).convert("RGB"), io.BytesIO()
    picture.thumbnail((_LONGEST_SIDE,) * 2, Image.Resampling.LANCZOS, reducing_gap=None)
    picture.info.clear()
    picture.save(stream, "JPEG", quality=92, subsampling=0)
    return stream.getvalue()


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder to fill; what is there is only checked")
    parser.add_argument("folders", nargs="*", help="such as kodak or library/test; by default all")
    parser.add_argument("--server", default=SERVER, help="a mirror that has the same paths")
    arguments = parser.parse_args()
    entries = own_manifest()
    prefixes = tuple(f"{name.strip('/')}/" for name in arguments.folders)
    for prefix in prefixes:
        if not any(entry.file.startswith(prefix) for entry in entries):
            parser.error(f"the corpus has no folder {prefix}")
    counts: Counter[str] = Counter()
    for entry in (entry for entry in entries if entry.file.startswith(prefixes or "")):
        try:
            counts[fetch(entry, arguments.data, arguments.server)] += 1
        except FetchError as error:
            print(f"{entry.file}: {error}", file=sys.stderr)
            counts["failed"] += 1
    print("; ".join(f"{count} {outcome}" for outcome, count in counts.items()))
    sys.exit(1 if counts["failed"] else 0)


if __name__ == "__main__":
    main()
