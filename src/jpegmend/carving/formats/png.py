"""PNG: chunks up to IEND, each with a checksum (ISO/IEC 15948, section 5)."""

import re
import zlib

from jpegmend.carving.formats.structure import LONGEST_PART, Content, Fault, Structure

START = re.compile(rb"\x89PNG\r\n\x1a\n\0\0\0(?:\x0dIHDR|\x04CgBI)")

_SIGNATURE_SIZE = 8
_FRAMING = 12  # a chunk's length, type and checksum
_LONGEST_CHUNK = 2**31 - 1


def describe(content: Content) -> Structure:
    at, fault = _SIGNATURE_SIZE, None
    while True:
        head = content.read(at, 8)
        length, kind = int.from_bytes(head[:4]), head[4:]
        if len(kind) < 4 or not kind.isalpha() or length > _LONGEST_CHUNK:
            return Structure("PNG", ".png", None, fault or Fault(at, "its chunks stop short"))
        end = at + _FRAMING + length
        if fault is None and end <= content.size and not _has_its_checksum(content, at, end):
            fault = Fault(at, "a chunk's checksum is wrong")
        if kind == b"IEND" or end > content.size:
            return Structure("PNG", ".png", end, fault)
        at = end


def _has_its_checksum(content: Content, start: int, end: int) -> bool:
    checksum = 0
    for at in range(start + 4, end - 4, LONGEST_PART):
        checksum = zlib.crc32(content.read(at, min(LONGEST_PART, end - 4 - at)), checksum)
    return checksum == int.from_bytes(content.read(end - 4, 4))
