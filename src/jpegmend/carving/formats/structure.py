"""What every format's module is given, and what it answers."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple

from jpegmend.carving import outline
from jpegmend.jpeg import markers
from jpegmend.jpeg.errors import JpegError
from jpegmend.storage.damage import Span
from jpegmend.volumes.space import cut
from jpegmend.volumes.volume import Volume

LONGEST_PART = 2**26  # that is read at once


class Content:
    """A file's bytes, read on demand, since a video may be larger than the memory."""

    def __init__(self, size: int, read: Callable[[int, int], bytes]) -> None:
        self.size, self._read = size, read

    @classmethod
    def in_spans(cls, volume: Volume, spans: Sequence[Span]) -> "Content":
        reached = [0, *accumulate(end - start for start, end in spans)]

        def read(offset: int, length: int) -> bytes:
            first, last = bisect_right(reached, offset) - 1, bisect_right(reached, offset + length)
            within = offset - reached[first]
            return volume.read_spans(cut(spans[first:last], within, within + length))

        return cls(reached[-1], read)

    def read(self, offset: int, length: int) -> bytes:
        """Fewer bytes at the file's end."""
        length = min(length, self.size - offset)
        return self._read(offset, length) if length > 0 else b""


class Fault(NamedTuple):
    offset: int  # in the file
    cause: str


class Structure(NamedTuple):
    format: str  # such as "HEIC"
    suffix: str
    length: int | None  # None if the file does not state it
    fault: Fault | None = None  # the first place where the file breaks its format's rules
    jpegs: Sequence[Span] = ()  # previews, frames and tiles that are coded as JPEG
    is_raw: bool = False
    taken: int | None = None  # in seconds since 1970
    least_length: int = 0  # of a file that states none


def first_broken_jpeg(content: Content, jpegs: Sequence[Span]) -> Fault | None:
    """By their markers alone. What lies past the content's end is not judged."""
    for start, end in sorted(jpegs):
        if end > content.size or end - start > LONGEST_PART:
            continue
        data, ending = content.read(start, end - start), outline.Ending(0, False)
        with suppress(JpegError):
            if data.startswith(markers.START_OF_IMAGE):
                ending = outline.find_ending(data, list(markers.read_segments(data))[-1].end)
        if not ending.is_clean:
            return Fault(start, "a part that is coded as JPEG is damaged")
    return None
