"""The kinds of damage that act on a plain file's bytes. docs/channel.md describes each."""

import base64
import io
import re
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from PIL import Image, JpegImagePlugin

from jpegmend.jpeg.errors import UnsupportedError
from jpegmend.jpeg.header import FRAME_MARKERS
from jpegmend.jpeg.markers import (
    APP0,
    APP15,
    DHT,
    DNL,
    DQT,
    END_OF_IMAGE,
    SOS,
    START_OF_IMAGE,
    Segment,
    pack_segment,
    read_segments,
)
from jpegmend.storage import damage
from jpegmend.storage.damage import Damaged, Span

_JFIF_WITHOUT_THUMBNAIL = 14
_CIPHER_BLOCK = 16
_STRAY_BYTES = 5
_VIDEO_START = b"\0\0\0\x18ftypmp42"
_FEWEST_STRIPES = 8
_FEWEST_PACKETS = 32
_MOST_SPARE_BYTES = 3
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")
_AFTER_SCAN = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]|\Z")
_UNKNOWN_HEIGHT = 65535
_USB_SECTOR = 512
_MOST_OVERWRITTEN_STEPS = 48


@dataclass(frozen=True)
class Target:
    """A file, its layout, and the settings of the damage to be done."""

    data: bytes = field(repr=False)
    segments: list[Segment]
    scan: Span  # from the first entropy-coded byte to the end marker
    region: Span
    length: int
    every: int
    position: float
    sector_size: int
    rng: np.random.Generator

    def offset(self, room: int = 0) -> int:
        """The byte at `position` of the region, leaving `room` bytes of it where it has them."""
        start, end = self.region
        return start + int(self.position * max(0, end - start - max(room, 1)))

    def sector(self, room: int = 0) -> int:
        """The start of that byte's sector, unless that lies before the region."""
        offset = self.offset(room)
        aligned = offset - offset % self.sector_size
        return aligned if aligned >= self.region[0] else offset

    @property
    def run_length(self) -> int:
        return min(self.length, self.region[1] - self.region[0])

    def chunks(self, count: int) -> list[int]:
        """The edges of `count` chunks in a row: whole sectors, as long as `length` if they fit."""
        size = self.sector_size
        first, last = -(-self.region[0] // size), self.region[1] // size
        if (sectors := min(max(self.length // size, 1), (last - first) // count)) < 1:
            raise ValueError("the file is too small to have such chunks")
        start = first + int(self.position * (last - first - count * sectors))
        return [size * (start + index * sectors) for index in range(count + 1)]

    @property
    def head_length(self) -> int:
        return min(max(self.length, self.scan[0]), len(self.data))


def _cut(target: Target) -> Damaged:
    return damage.remove(target.data, (target.offset(), len(target.data)))


def _zero_tail(target: Target) -> Damaged:
    return damage.overwrite(target.data, target.sector(), bytes(len(target.data)))


def _no_end_marker(target: Target) -> Damaged:
    return damage.remove(target.data, (target.scan[1], len(target.data)))


def _run(target: Target, filler: bytes) -> Damaged:
    return damage.overwrite(target.data, target.sector(len(filler)), filler)


def _drop(target: Target) -> Damaged:
    start = target.offset(target.run_length)
    return damage.remove(target.data, (start, start + target.run_length))


def _insert(target: Target) -> Damaged:
    return damage.insert(target.data, target.offset(), target.rng.bytes(target.length))


def _metadata(target: Target) -> list[Segment]:
    return [
        segment
        for segment in target.segments
        if APP0 <= segment.marker <= APP15 and segment.end <= target.scan[0]
    ]


def _broken_metadata(target: Target) -> Damaged:
    """One application segment loses its length, which a parser needs to get past it."""
    if not (metadata := _metadata(target)):
        raise ValueError("the file has no metadata segment to break")
    segment = metadata[min(int(target.position * len(metadata)), len(metadata) - 1)]
    length_field = segment.start + 2
    garbage = target.rng.bytes(min(target.length, segment.end - length_field))
    return damage.overwrite(target.data, length_field, garbage)


def _no_huffman_tables(target: Target) -> Damaged:
    tables = [(segment.start, segment.end) for segment in target.segments if segment.marker == DHT]
    if not tables:
        raise ValueError("the file has no Huffman tables to remove")
    return damage.remove(target.data, *tables)


def _preview_only(target: Target) -> Damaged:
    metadata = _metadata(target)
    if not any(
        START_OF_IMAGE + b"\xff" in payload
        or (marker == APP0 and len(payload) > _JFIF_WITHOUT_THUMBNAIL)
        for marker, _, payload in metadata
    ):
        raise ValueError("the file has no embedded preview to leave")
    return damage.remove(target.data, (metadata[-1].end, len(target.data)))


def _other_photo(target: Target, size: tuple[int, int] | None = None) -> bytes:
    """As from the same camera: the picture upside down, with the same size and quantisation."""
    try:
        image, stream = JpegImagePlugin.JpegImageFile(io.BytesIO(target.data)), io.BytesIO()
        turned = image.transpose(Image.Transpose.ROTATE_180).resize(size or image.size)
        sampling = JpegImagePlugin.get_sampling(image)
        turned.save(stream, "JPEG", qtables=image.quantization, subsampling=sampling)
    except (OSError, SyntaxError) as error:
        raise UnsupportedError(f"no other photo can be made from this one: {error}") from None
    return stream.getvalue()


def _other_scan(target: Target, length: int) -> bytes:
    other = _other_photo(target)
    scan = other[list(read_segments(other))[-1].end : -len(END_OF_IMAGE)]
    return (scan * (length // len(scan) + 2))[len(scan) // 3 :][:length]


def _in_sectors(target: Target, data: bytes) -> bytes:
    return data + bytes(-len(data) % target.sector_size)


def _chunk_twice(target: Target) -> Damaged:
    start, end = target.chunks(1)
    return damage.insert(target.data, end, target.data[start:end])


def _chunks_swapped(target: Target) -> Damaged:
    (start, middle, end), data = target.chunks(2), target.data
    return damage.overwrite(data, start, data[middle:end] + data[start:middle])


def _file_inside(target: Target) -> Damaged:
    return damage.insert(target.data, target.sector(), _in_sectors(target, _other_photo(target)))


def _two_photos(target: Target) -> Damaged:
    added = _in_sectors(target, target.data)[len(target.data) :] + _other_photo(target)
    return damage.insert(target.data, len(target.data), added)


def _other_photo_tail(target: Target) -> Damaged:
    return damage.overwrite(target.data, target.sector(), _other_scan(target, len(target.data)))


def _grafted_header(target: Target) -> Damaged:
    start, end = target.scan
    return damage.remove(target.data, (start, start + min(target.length, (end - start) // 2)))


def _striped(target: Target) -> Damaged:
    """Ransomware saves time by encrypting only every so many blocks."""
    data, size = bytearray(target.data), min(target.length, len(target.data) // _FEWEST_STRIPES + 1)
    starts = range(0, len(data), size * target.every)
    spans = tuple((start, min(start + size, len(data))) for start in starts)
    for start, end in spans:
        data[start:end] = target.rng.bytes(end - start)
    return Damaged(bytes(data), spans=spans)


def _garbled_huffman_table(target: Target) -> Damaged:
    tables = [segment for segment in target.segments if segment.marker == DHT]
    cipher_blocks = [
        at for s in tables for at in range(s.start + 4, s.end) if at % _CIPHER_BLOCK == 0
    ]
    if not cipher_blocks:
        raise ValueError("the file has no Huffman tables to garble")
    start = cipher_blocks[min(int(target.position * len(cipher_blocks)), len(cipher_blocks) - 1)]
    return damage.overwrite(target.data, start, target.rng.bytes(_CIPHER_BLOCK))


def _orphaned_preview(target: Target) -> Damaged:
    """A file without a preview is given one."""
    data, start = target.data, target.data.find(START_OF_IMAGE + b"\xff", 2, target.scan[0])
    if start < 0:
        return _throughout(target, bytes(64) + _other_photo(target, (160, 120)))
    end = min(data.find(END_OF_IMAGE, start) + 100, target.scan[0])
    return damage.remove(data, (0, min(target.sector_size, start // 2)), (end, len(data)))


def _no_end_before_trailer(target: Target) -> Damaged:
    end = target.scan[1] + len(END_OF_IMAGE)
    video = b"" if target.data[end:] else _VIDEO_START + target.rng.bytes(target.length)
    return damage.remove(target.data + video, (target.scan[1], end))


def _stray_bytes(target: Target) -> Damaged:
    starts = [segment.start for segment in target.segments[1:] if segment.start < target.scan[0]]
    start = starts[min(int(target.position * len(starts)), len(starts) - 1)]
    return damage.insert(target.data, start, bytes(_STRAY_BYTES))


def _scan_parameters(target: Target) -> Damaged:
    scan = next(segment for segment in target.segments if segment.marker == SOS)
    if not scan.payload.endswith(b"\0\x3f\0"):
        raise ValueError("the file's scan has no unused parameters that are regular")
    return damage.overwrite(target.data, scan.end - 3, bytes(3))


def _spare_bytes(target: Target) -> Damaged:
    places = [found.start() for found in _RESTART.finditer(target.data, *target.scan)]
    places = [*places[:: target.every], target.scan[1]]
    length = min(target.length, _MOST_SPARE_BYTES)
    parts = [target.data[start:end] for start, end in pairwise([0, *places])]
    spare = (target.rng.bytes(length).replace(b"\xff", b"\xff\0") for _ in parts)
    data = b"".join(part + extra for part, extra in zip(parts, spare, strict=True))
    return Damaged(data + target.data[places[-1] :], spans=tuple((at, at) for at in places))


def _height_field(target: Target) -> slice:
    frame = next((s for s in target.segments if s.marker in FRAME_MARKERS), None)
    if frame is None:
        raise ValueError("the file has no frame header")
    return slice(frame.start + 5, frame.start + 7)


def _open_height(target: Target) -> Damaged:
    own, found = _height_field(target), _AFTER_SCAN.search(target.data, target.scan[0])
    assert found is not None
    data = damage.insert(target.data, found.start(), pack_segment(DNL, target.data[own])).data
    return damage.overwrite(data, own.start, _UNKNOWN_HEIGHT.to_bytes(2))


def _guessed_height(target: Target) -> Damaged:
    own = _height_field(target)
    guess = int((1.25 + target.position) * int.from_bytes(target.data[own])) + 32
    return damage.overwrite(target.data, own.start, min(guess, _UNKNOWN_HEIGHT).to_bytes(2))


def _lost_packets(target: Target) -> Damaged:
    start, end = target.region
    size = min(target.length, (end - start) // _FEWEST_PACKETS + 1)
    starts = np.arange(-(-start // size) * size, end - size + 1, size)
    if len(starts) == 0:
        raise ValueError("the file is too small to have such packets")
    draws = target.rng.random(len(starts))
    lost = starts[draws <= max(1 / target.every, draws.min())].tolist()
    return damage.remove(target.data, *((at, at + size) for at in lost))


def _http_chunks(target: Target) -> Damaged:
    data, size = target.data, target.length
    chunks = [*(data[at : at + size] for at in range(0, len(data), size)), b""]
    return _throughout(target, b"".join(b"%x\r\n%s\r\n" % (len(one), one) for one in chunks))


def _usb_command(target: Target) -> Damaged:
    """The sectors of one write move up behind its command, and the last of them is lost."""
    data, start = target.data, target.offset() // _USB_SECTOR * _USB_SECTOR
    sectors = min(max(target.length // _USB_SECTOR, 1), 0xFFFF)
    end = min(start + sectors * _USB_SECTOR, len(data))
    wrapper = b"USBC" + target.rng.bytes(4) + struct.pack("<I3B", sectors * _USB_SECTOR, 0, 0, 10)
    command = wrapper + struct.pack(">2BIBH", 0x2A, 0, start // _USB_SECTOR, 0, sectors)
    written = command.ljust(_USB_SECTOR, b"\0") + data[start:end]
    return damage.overwrite(data, start, written[: end - start])


def _overwritten_steps(target: Target) -> Damaged:
    table = next((segment for segment in target.segments if segment.marker == DQT), None)
    if table is None:
        raise ValueError("the file has no quantisation table to overwrite")
    length = min(target.length, _MOST_OVERWRITTEN_STEPS)
    start = table.start + 5 + int(target.position * (64 - length))
    return damage.overwrite(target.data, start, bytes([target.rng.integers(32, 127)]) * length)


def _throughout(target: Target, data: bytes) -> Damaged:
    return Damaged(data, spans=((0, len(target.data)),))


BYTE_DAMAGE: dict[str, Callable[[Target], Damaged]] = {
    "cut": _cut,
    "zero-tail": _zero_tail,
    "no-end-marker": _no_end_marker,
    "zero-run": lambda target: _run(target, bytes(target.run_length)),
    "ff-run": lambda target: _run(target, b"\xff" * target.run_length),
    "foreign-run": lambda target: _run(target, target.rng.bytes(target.run_length)),
    "drop": _drop,
    "insert": _insert,
    "junk-in-front": lambda target: damage.insert(target.data, 0, target.rng.bytes(target.length)),
    "broken-metadata": _broken_metadata,
    "no-huffman-tables": _no_huffman_tables,
    "lost-header": lambda target: damage.remove(target.data, (0, target.head_length)),
    "overwritten-header": lambda target: damage.overwrite(
        target.data, 0, target.rng.bytes(target.head_length)
    ),
    "preview-only": _preview_only,
    "text-mode": lambda target: damage.transfer_as_text(target.data),
    "chunk-twice": _chunk_twice,
    "chunks-swapped": _chunks_swapped,
    "file-inside": _file_inside,
    "two-photos": _two_photos,
    "other-photo-run": lambda target: _run(target, _other_scan(target, target.run_length)),
    "other-photo-tail": _other_photo_tail,
    "grafted-header": _grafted_header,
    "striped": _striped,
    "garbled-huffman-table": _garbled_huffman_table,
    "orphaned-preview": _orphaned_preview,
    "no-end-before-trailer": _no_end_before_trailer,
    "utf8": lambda target: _throughout(target, target.data.decode("latin-1").encode()),
    "base64": lambda target: _throughout(target, base64.encodebytes(target.data)),
    "zeros-to-spaces": lambda target: _throughout(target, target.data.replace(b"\0", b" ")),
    "stray-bytes": _stray_bytes,
    "scan-parameters": _scan_parameters,
    "spare-bytes": _spare_bytes,
    "open-height": _open_height,
    "guessed-height": _guessed_height,
    "lost-packets": _lost_packets,
    "http-chunks": _http_chunks,
    "usb-command": _usb_command,
    "overwritten-steps": _overwritten_steps,
}
