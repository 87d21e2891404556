"""What libewf keeps to itself of an E01 segment: where its chunks lie, and which sectors failed.

The layout is that of libewf's "Expert Witness Compression Format (EWF)" specification.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.storage.damage import Span

SIGNATURE = b"EVF\t\r\n\xff\0"

_FILE_HEADER = struct.Struct("<8sxH2x")
_SECTION = struct.Struct("<16sQ8x40xI")
_TABLE = struct.Struct("<I4xQ4xI")
_ERRORS_HEADER = 520
_COMPRESSED = 2**31


class Segment(NamedTuple):
    chunks: NDArray[np.int64]  # each one's offset in the file, and whether it is compressed
    failed: list[Span]  # the sectors that could not be read when the image was made
    ending: bytes  # b"next", b"done", or nothing if the file is cut off or damaged


def segment_number(start: bytes) -> int | None:
    if len(start) < _FILE_HEADER.size or not start.startswith(SIGNATURE):
        return None
    return _FILE_HEADER.unpack_from(start)[1]


def read_segment(file: BinaryIO) -> Segment:
    tables, failed, ending = [np.empty((0, 2), np.int64)], [], b""
    needs_spare = False
    for kind, start, end in _sections(file):
        file.seek(start)
        if kind == b"table" or (kind == b"table2" and needs_spare):
            table = _read_table(file, end - start)
            needs_spare = table is None
            tables += [] if table is None else [table]
        elif needs_spare:  # the chunks that follow have no known place
            break
        elif kind == b"error2":
            failed += _read_errors(file.read(end - start))
        elif kind in (b"next", b"done"):
            ending = kind
    return Segment(np.concatenate(tables), failed, ending)


def is_sound(stored: bytes, is_compressed: bool, size: int) -> bool:
    """Whether `stored` begins with a chunk of `size` bytes whose Adler-32 checksum is right."""
    if not is_compressed:
        return stored[size : size + 4] == zlib.adler32(stored[:size]).to_bytes(4, "little")
    stream = zlib.decompressobj()
    try:
        return len(stream.decompress(stored, 2 * len(stored) + size)) >= size and stream.eof
    except zlib.error:
        return False


def _sections(file: BinaryIO) -> Iterator[tuple[bytes, int, int]]:
    """Each one's kind, and where its data starts and ends."""
    at, size = _FILE_HEADER.size, file.seek(0, 2)
    while at + _SECTION.size <= size:
        file.seek(at)
        descriptor = file.read(_SECTION.size)
        kind, following, checksum = _SECTION.unpack(descriptor)
        if checksum != zlib.adler32(descriptor[:-4]) or following > size:
            return
        yield kind.rstrip(b"\0"), at + _SECTION.size, max(following, at + _SECTION.size)
        if following <= at:
            return
        at = following


def _read_table(file: BinaryIO, length: int) -> NDArray[np.int64] | None:
    header = file.read(_TABLE.size).ljust(_TABLE.size, b"\0")
    count, base, checksum = _TABLE.unpack(header)
    if checksum != zlib.adler32(header[:-4]) or _TABLE.size + 4 * count > length or base >> 62:
        return None
    stored = file.read(4 * count)
    # In SMART's files the chunks follow at once, and the entries have no checksum.
    has_checksum = length == _TABLE.size + len(stored) + 4
    if has_checksum and file.read(4) != zlib.adler32(stored).to_bytes(4, "little"):
        return None
    entries = np.frombuffer(stored, "<u4").astype(np.int64)
    return np.stack([base + entries % _COMPRESSED, entries // _COMPRESSED], axis=1)


def _read_errors(data: bytes) -> list[Span]:
    count = int.from_bytes(data[:4], "little")
    entries = data[_ERRORS_HEADER : _ERRORS_HEADER + 8 * count]
    checksum = data[_ERRORS_HEADER + 8 * count :][:4]
    if checksum != zlib.adler32(entries).to_bytes(4, "little"):
        return []
    return [(first, first + number) for first, number in struct.iter_unpack("<II", entries)]
