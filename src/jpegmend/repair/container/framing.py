"""What a protocol wraps around data, where it was stored with the file: HTTP and USB."""

import re

from jpegmend.jpeg.layout import find_layout
from jpegmend.jpeg.markers import END_OF_IMAGE, START_OF_IMAGE
from jpegmend.repair.container.joins import SECTOR
from jpegmend.repair.faults import Fault, counted
from jpegmend.storage.damage import Span, remove

# RFC 9112, section 7.1. The line end before a size closes the chunk before it.
_SIZE = rb"([0-9a-fA-F]{1,8}) *(?:;[ -~]{0,80})?\r\n"
_FIRST_CHUNK, _LATER_CHUNK = re.compile(_SIZE), re.compile(rb"\r\n" + _SIZE)
_RESPONSE = re.compile(rb"HTTP/1\.[01] [ -~]*\r\n(?:[ -~]+\r\n)*\r\n")
_FIRST_SEARCHED = 1 << 18  # bytes that hold a size, if the first one went with the response's head
_PROVING_SIZES = 3

# A command block wrapper (USB mass storage, bulk-only transport 5.1) of WRITE(10), (12) or (16).
_WRITE_COMMAND = re.compile(rb"USBC....(....)\0[\0-\x0f][\x0a-\x10][\x2a\xaa\x8a]", re.DOTALL)
_MOST_COMMANDS = 64


def without_chunk_sizes(data: bytes) -> tuple[bytes, Fault] | None:
    """The body of an HTTP response that was saved in its chunked coding, if `data` is one."""
    response = _RESPONSE.match(data)
    start = response.end() if response else 0
    first = _FIRST_CHUNK.match(data, start)
    if first is None and not data.startswith(START_OF_IMAGE, start):
        return None
    if (first := first or _next_proven_size(data, start, _FIRST_SEARCHED)) is None:
        return None
    lines = _size_lines(data, first)
    if first.start() > start:  # text in the metadata or a trailer may look like a few chunks
        is_last = lines[-1][1] == len(data) or _follows(data, lines[-1]) >= len(data) - 2
        if not is_last or lines[0][0] >= data.rfind(END_OF_IMAGE) > _main_start(data) > 0:
            return None
    spans = [(0, start)] * bool(start) + lines
    body = remove(data, *spans).data
    if not body.startswith(START_OF_IMAGE) and len(lines) < _PROVING_SIZES:
        return None
    cause = f"the sizes of {counted(len(lines), 'HTTP chunk')} stand in the file"
    return body, Fault("http-chunks", cause, "taken out", spans=spans)


def _main_start(data: bytes) -> int:
    main = find_layout(data).main
    return main.data_start if main and data.endswith(END_OF_IMAGE, 0, main.end) else 0


def _follows(data: bytes, line: Span) -> int:
    """Where the chunk ends whose size stands in this line."""
    found = _FIRST_CHUNK.search(data, *line)
    return line[1] + (int(found[1], 16) if found else 0)


def _next_proven_size(data: bytes, start: int, reach: int) -> re.Match[bytes] | None:
    """The next line whose size leads to another such line."""
    found = _LATER_CHUNK.finditer(data, start, start + reach)
    return next((m for m in found if _LATER_CHUNK.match(data, m.end() + int(m[1], 16))), None)


def _size_lines(data: bytes, first: re.Match[bytes]) -> list[Span]:
    """From the first to the last chunk, past other damage, or to where the file is cut off."""
    lines: list[Span] = []
    line: re.Match[bytes] | None = first
    while line:
        if (size := int(line[1], 16)) == 0:
            closing = data.find(b"\r\n\r\n", line.end() - 2)
            return [*lines, (line.start(), closing + 4 if closing >= 0 else len(data))]
        lines.append(line.span())
        end = line.end() + size
        if 0 < len(data) - end < 12 and b"\r\n".startswith(data[end : end + 2]):
            return [*lines, (end, len(data))]
        line = _LATER_CHUNK.match(data, end) or _next_proven_size(data, line.end(), len(data))
    return lines


def without_usb_commands(data: bytes) -> tuple[bytes, Fault] | None:
    """A stick that stores a write command moves that write's sectors up, and loses the last.

    They go back to their places, and zeros stand for the lost one.
    """
    heads = memoryview(data)[::SECTOR].tobytes()
    starts = (SECTOR * found.start() for found in re.finditer(b"U", heads))
    commands = [found for at in starts if (found := _WRITE_COMMAND.match(data, at))]
    if commands and (layout := find_layout(data)).whole and layout.main:
        # Cameras leave old memory in their metadata, and carvers in the slack after the picture.
        commands = [c for c in commands if layout.main.data_start <= c.start() < layout.main.end]
    if not commands:
        return None
    lost: list[int] = []
    commands = commands[:_MOST_COMMANDS]
    spans = [(command.start(), min(command.start() + SECTOR, len(data))) for command in commands]
    for command in reversed(commands):
        start, length = command.start(), int.from_bytes(command[1], "little")
        data = data[:start] + data[start + SECTOR :]
        last = start + length - SECTOR
        if length % SECTOR == 0 and start <= last <= len(data):
            filled = data[:last] + bytes(SECTOR) + data[last:]
            if find_layout(filled).whole or not find_layout(data).whole:  # else none was lost
                data, lost = filled, [*lost, last]
    cause = f"a USB stick stored {counted(len(commands), 'write command')} as data"
    fault = Fault("usb-command", cause, "taken out", spans=spans)
    main = find_layout(data).main
    if main and any(at < main.data_start or main.end <= at < len(data) - SECTOR for at in lost):
        remedy = "taken out, but a sector of the metadata or the trailer is lost"
        fault = fault._replace(remedy=remedy, outcome="repaired")
    return data, fault
