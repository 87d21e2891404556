"""Expert Witness images: card.E01, card.E02 and so on.

libewf gives zeros for a chunk with a wrong checksum, and shifts all that follows a segment that
was cut off, both without an error. So the segments' own tables are read beside it.
"""

from bisect import bisect_right
from contextlib import suppress
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any

import pyewf

from jpegmend.volumes.errors import VolumeError, check_limit
from jpegmend.volumes.findings import note
from jpegmend.volumes.images.ewf_index import Segment, is_sound, read_segment, segment_number
from jpegmend.volumes.images.image import SECTOR, Image

_LARGEST_CHUNK = 2**26
_MOST_GROWTH = 1024  # of a chunk that deflate cannot shrink


class EwfImage(Image):
    def __init__(self, path: Path) -> None:
        numbered = _segments_beside(path)
        if 1 not in numbered:
            raise VolumeError(f"{path} is a later segment of an E01 image, whose first is missing")
        super().__init__([numbered[number] for number in sorted(numbered)])
        self._segments: list[Segment] = []
        while not self._segments or self._segments[-1].ending == b"next":
            if (following := numbered.get(len(self._segments) + 1)) is None:
                break
            with following.open("rb") as file:
                self._segments.append(read_segment(file))
        self._firsts = [0, *accumulate(len(segment.chunks) for segment in self._segments)]
        self.size = self._handle.get_media_size()
        self.grain = check_limit("bytes a chunk", self._handle.chunk_size, SECTOR, _LARGEST_CHUNK)
        self._note_holes()

    def _note_holes(self) -> None:
        count, reached = len(self._segments), self._firsts[-1] * self.grain
        if reached < self.size:
            cause = f"segment {count + 1} of {self.path} is missing"
            if self._segments[-1].ending != b"next":
                cause = f"{self.files[count - 1]} is cut off or damaged"
            message = f"{cause}, so the image cannot be read from byte {reached:,} on"
            self.findings.append(note("image", message, (reached, self.size)))
            self.unreadable.add(reached, self.size)
        sector = self._handle.bytes_per_sector
        for segment in self._segments:
            for first, last in segment.failed:
                self.unreadable.add(first * sector, min(last * sector, self.size))

    @cached_property
    def _handle(self) -> Any:
        handle = pyewf.handle()
        try:
            handle.open([str(path) for path in self.files[: len(self._segments)]])
        except (OSError, UnicodeError, MemoryError):
            raise VolumeError(
                f"{self.path} is an E01 image whose structure is damaged: `ewfrecover` may mend it"
            ) from None
        return handle

    def _read(self, offset: int, length: int) -> bytes:
        try:
            data = self._handle.read_buffer_at_offset(length, offset)
        except OSError:
            return b""
        blank = bytes(self.grain)
        for start in range(offset - offset % self.grain, offset + len(data), self.grain):
            piece = data[max(0, start - offset) : start + self.grain - offset]
            if piece == blank[: len(piece)] and not self._is_sound(start // self.grain):
                return b""
        return data

    def _is_sound(self, chunk: int) -> bool:
        index = bisect_right(self._firsts, chunk) - 1
        chunks = self._segments[index].chunks[chunk - self._firsts[index] :]
        offset, is_compressed = chunks[0].tolist()
        length = self.grain + _MOST_GROWTH
        if is_compressed and len(chunks) > 1 and 0 < chunks[1, 0] - offset < length:
            length = int(chunks[1, 0]) - offset
        with suppress(OSError), self.files[index].open("rb", buffering=0) as file:
            file.seek(offset)
            size = min(self.grain, self.size - chunk * self.grain)
            return is_sound(file.read(length), bool(is_compressed), size)
        return False


def _segments_beside(path: Path) -> dict[int, Path]:
    """By the number in each file's header. After .E99 come .EAA to .ZZZ."""
    numbered = {}
    for other in [*sorted(path.parent.iterdir()), path]:
        suffix = other.suffix[1:].lower()
        is_akin = len(suffix) == 3 and (suffix[0] == path.suffix[1:2].lower() or suffix.isalpha())
        if other == path or (other.stem == path.stem and is_akin and other.is_file()):
            with other.open("rb") as file:
                if (number := segment_number(file.read(SECTOR))) is not None:
                    numbered[number] = other
    return numbered
