"""TIFF, BigTIFF and the RAW formats built on them: the furthest byte that a directory names."""

import re
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from jpegmend.carving.dates import date_of_tiff
from jpegmend.carving.formats.structure import Content, Fault, Structure, first_broken_jpeg
from jpegmend.files import JPEG_SIGNATURE
from jpegmend.storage.damage import Span

START = re.compile(rb"II[*U]\0|MM\0\*|II\+\0\x08\0|MM\0\+\0\x08|IIR[OS]|MMOR")

_TYPE_SIZES = dict(enumerate([1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4], 1)) | {16: 8, 17: 8, 18: 8}
_COMPRESSION, _PHOTOMETRIC, _MAKE, _DNG_VERSION = 0x103, 0x106, 0x10F, 0xC612
_STRIPS, _TILES, _PREVIEW = (0x111, 0x117), (0x144, 0x145), (0x201, 0x202)  # offsets, lengths
_SUBDIRECTORIES = 0x14A, 0x8769, 0x8825, 0xA005
_PICTURE_TAGS = {_COMPRESSION, _STRIPS[0], _TILES[0], _PREVIEW[0]}
_PANASONIC_PREVIEW, _PANASONIC_DATA = 0x2E, 0x118
_JPEG_COMPRESSIONS = 7, 34892
_SENSOR_DATA = 32803, 34892  # photometric interpretations
_BY_SIGNATURE = {b"IIU": "RW2", b"IIR": "ORF", b"MMO": "ORF"}
_BY_MAKE = {
    b"NIKON": "NEF", b"SONY": "ARW", b"PENTAX": "PEF", b"RICOH": "PEF", b"SAMSUNG": "SRW",
    b"HASSELBLAD": "3FR", b"SEIKO": "ERF", b"KODAK": "DCR", b"MAMIYA": "MEF", b"LEAF": "MOS",
}  # fmt: skip
_MOST_DIRECTORIES, _MOST_ENTRIES, _MOST_VALUES = 4096, 512, 2**20
_FARTHEST_VALUE = 2**16
_EXIF_READ = 2**18


class _Field(NamedTuple):
    start: int  # of its values
    size: int  # of one value
    length: int  # in values

    @property
    def end(self) -> int:
        return self.start + self.size * self.length


_Directory = dict[int, _Field]  # by tag


def describe(content: Content) -> Structure | None:
    """None for directories without a picture, such as Exif's."""
    tiff = _Tiff(content)
    parts, jpegs = list[Span](), list[Span]()
    for directory in tiff.directories:
        parts += (own := tiff.parts(directory))
        if tiff.value(directory, _COMPRESSION) in _JPEG_COMPRESSIONS:
            jpegs += own
        elif len(own) <= 2:  # a preview, or sensor data in one strip
            jpegs += [part for part in own if content.read(part[0], 3) == JPEG_SIGNATURE]
    name = tiff.name()
    is_open = False
    if name == "RW2" and tiff.directories:
        first = tiff.directories[0]
        start, size = tiff.value(first, _PANASONIC_DATA), tiff.value(first, _STRIPS[1])
        parts, is_open = [(start, start + size)] if start else parts, bool(start and not size)
        preview = first.get(_PANASONIC_PREVIEW)
        jpegs = [(preview.start, preview.end)] if preview else []
    suffix = ".tif" if name == "TIFF" else f".{name.lower()}"
    if not parts:
        return None
    end = max(tiff.end, *(end for _, end in parts))
    for field in sorted(field for each in tiff.directories for field in each.values()):
        if field.start <= end + _FARTHEST_VALUE:  # cameras leave wild offsets in unused fields
            end = max(end, field.end)
    end += _is_padded(content, sorted(set(parts)), end)
    fault = tiff.fault or first_broken_jpeg(content, jpegs)
    taken = date_of_tiff(content.read(0, _EXIF_READ))
    length, is_raw = None if is_open else end, name != "TIFF"
    return Structure(name, suffix, length, fault, jpegs, is_raw, taken, end)


def _is_padded(content: Content, parts: list[Span], end: int) -> bool:
    """A writer that pads its other parts to an even length has padded the last one too."""
    gaps = [after[0] - before[1] for before, after in pairwise(parts) if before[1] % 2]
    is_odd = end % 2 == 1 and parts[-1][1] == end
    return is_odd and 1 in gaps and 0 not in gaps and content.read(end, 1) == b"\0"


class _Tiff:
    """All the directories that can be reached from the header."""

    def __init__(self, content: Content) -> None:
        self._content, self._head = content, content.read(0, 16)
        self._order: Literal["little", "big"] = "little" if self._head[0] == ord("I") else "big"
        self._word = 8 if b"+" in self._head[2:4] else 4  # the size of an offset
        self.directories: list[_Directory] = []
        self.end = 0  # of the last directory
        self.fault: Fault | None = None
        pending, seen = [self._number(self._head[self._word : 2 * self._word])], {0}
        while pending and len(seen) < _MOST_DIRECTORIES:
            if (offset := pending.pop(0)) not in seen:
                seen.add(offset)
                pending += self._read_directory(offset)[:_MOST_DIRECTORIES]

    def _read_directory(self, offset: int) -> list[int]:
        """Returns the offsets of the directories that it names."""
        word = self._word
        count_size, entry_size = 8 if word == 8 else 2, 4 + 2 * word
        count = self._number(self._content.read(offset, count_size))
        length = min(count, _MOST_ENTRIES) * entry_size
        table = self._content.read(offset + count_size, length + word)
        directory: _Directory = {}
        for at in range(0, len(table) - word - entry_size + 1, entry_size):
            size = _TYPE_SIZES.get(self._number(table[at + 2 : at + 4]), 0)
            values = self._number(table[at + 4 : at + 4 + word])
            start = self._number(table[at + 4 + word : at + entry_size])
            if size * values <= word:
                start = offset + count_size + at + 4 + word
            if size:
                directory[self._number(table[at : at + 2])] = _Field(start, size, values)
        if count > _MOST_ENTRIES or 2 * len(directory) < count or len(table) < length + word:
            self.fault = self.fault or Fault(offset, "a directory is lost")
            return []
        self.directories.append(directory)
        self.end = max(self.end, offset + count_size + len(table))
        named = [at for tag in _SUBDIRECTORIES for at in self.values(directory, tag)]
        # Only a picture's directory has a next one. Exif's may end in anything.
        is_chained = _PICTURE_TAGS & directory.keys() or len(self.directories) == 1
        return [self._number(table[length:]), *named] if is_chained else named

    def parts(self, directory: _Directory) -> list[Span]:
        return [
            (start, start + length)
            for offsets, lengths in (_STRIPS, _TILES, _PREVIEW)
            for start, length in zip(
                self.values(directory, offsets), self.values(directory, lengths), strict=False
            )
            if start and length
        ]

    def values(self, directory: _Directory, tag: int) -> list[int]:
        start, size, length = directory.get(tag, _Field(0, 1, 0))
        data = self._content.read(start, size * min(length, _MOST_VALUES))
        kind = f"{'<' if self._order == 'little' else '>'}u{size}"
        return np.frombuffer(data, kind, len(data) // size).tolist()

    def value(self, directory: _Directory, tag: int) -> int:
        return next(iter(self.values(directory, tag)), 0)

    def name(self) -> str:
        if self._head[8:10] == b"CR":
            return "CR2"
        if self._head[:3] in _BY_SIGNATURE or not self.directories:
            return _BY_SIGNATURE.get(self._head[:3], "TIFF")
        if _DNG_VERSION in self.directories[0]:
            return "DNG"
        if not any(self.value(each, _PHOTOMETRIC) in _SENSOR_DATA for each in self.directories):
            return "TIFF"
        make = self._content.read(self.directories[0].get(_MAKE, _Field(0, 1, 0)).start, 32).upper()
        return next((name for maker, name in _BY_MAKE.items() if make.startswith(maker)), "TIFF")

    def _number(self, data: bytes) -> int:
        return int.from_bytes(data, self._order)
