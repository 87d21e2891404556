"""GNU ddrescue's record of what it has read, after "Mapfile structure" in its manual."""

import codecs
import re
from pathlib import Path

from jpegmend.files import reachable
from jpegmend.storage.damage import Span
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.findings import Finding, note
from jpegmend.volumes.images.image import SECTOR, Image
from jpegmend.volumes.span_set import SpanSet

_NUMBER = r"(0[xX][0-9a-fA-F]{1,16}|0[0-7]{0,22}|[1-9][0-9]{0,18})"  # as in C
_STATUS_LINE = re.compile(rf"{_NUMBER}\s+[?*/\-FG+](\s+\d+)?")
_BLOCK = re.compile(rf"{_NUMBER}\s+{_NUMBER}\s+([?*/\-+])")
_COMMENT = re.compile(r"(^|\s)#.*")
_HEADING = re.compile(r"# (Mapfile|Rescue Logfile)")
_FINISHED, _UNTRIED = "+", "?"
_LARGEST_FILE = 2**28
_UNKNOWN_SIZE = 2**62  # ddrescue maps an input without a size to the end of its numbers


def is_mapfile(start: bytes) -> bool:
    text = _decoded(start).rstrip("\0")
    lines = [line for _, line in _lines(text)]
    has_blocks = len(lines) > 1 and _STATUS_LINE.fullmatch(lines[0]) and _BLOCK.fullmatch(lines[1])
    return bool(_HEADING.match(text) or has_blocks)


def apply_mapfile(path: Path, image: Image) -> None:
    """Make holes of all that the map does not mark as finished."""
    blocks = _read_blocks(path)
    tried = [span for span, status in blocks if status != _UNTRIED]
    finished = [span for span, status in blocks if status == _FINISHED]
    end, shift = blocks[-1][0][1], 0
    # After `ddrescue -i N -o 0`, the map counts in the disk and the image begins at its byte N.
    if finished and image.size < finished[-1][1] <= image.size + tried[0][0]:
        shift = tried[0][0]
        image.findings.append(note("image", f"{image.path} begins at byte {shift:,} of {path}"))
    for start, stop in SpanSet(finished).without(shift, min(end, shift + image.size)):
        first, last = (start - shift) // SECTOR, -(-(stop - shift) // SECTOR)
        image.unreadable.add(first * SECTOR, min(last * SECTOR, image.size))
    if not shift and image.size < end < _UNKNOWN_SIZE:
        message = f"{image.path} has {image.size:,} of the {end:,} bytes that {path} maps"
        image.findings.append(Finding("short-image", message, ((image.size, end),)))
    image.files.append(reachable(path))


def _read_blocks(path: Path) -> list[tuple[Span, str]]:
    try:
        with reachable(path).open("rb") as stream:
            content = stream.read(_LARGEST_FILE if is_mapfile(stream.peek()) else SECTOR)
    except OSError as error:
        raise VolumeError(f"cannot read {path}: {error.strerror}") from None
    blocks: list[tuple[Span, str]] = []
    for index, (number, line) in enumerate(_lines(_decoded(content))):
        if index == 0 and _STATUS_LINE.fullmatch(line):
            continue
        if (block := _BLOCK.fullmatch(line)) is None:
            raise VolumeError(
                f"{path} is no mapfile of ddrescue: line {number} is not a position, a size and "
                "a status"
            )
        start, size = _integer(block[1]), _integer(block[2])
        if blocks and start < blocks[-1][0][1]:
            raise VolumeError(f"{path} is damaged: line {number} overlaps the block before it")
        blocks.append(((start, start + size), block[3]))
    if not blocks:
        raise VolumeError(f"{path} is no mapfile of ddrescue: it lists no block")
    return blocks


def _decoded(content: bytes) -> str:
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if is_wide else "utf-8-sig", "replace")


def _lines(text: str) -> list[tuple[int, str]]:
    """Those that hold more than a comment, with their numbers."""
    bare = (_COMMENT.sub("", line).strip().strip("\x1a") for line in text.splitlines())
    return [(number, line) for number, line in enumerate(bare, 1) if line]


def _integer(digits: str) -> int:
    return int(digits, 8) if digits.isdigit() and digits[0] == "0" else int(digits, 0)
