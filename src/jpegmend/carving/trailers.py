"""How much of what follows a carved picture belongs to its file."""

import re
from collections.abc import Callable, Sequence

from jpegmend.jpeg import mpf
from jpegmend.jpeg.markers import END_OF_IMAGE, START_OF_IMAGE, Segment
from jpegmend.volumes.space import round_up

LONGEST = 2**26

# Samsung's records begin with a type and a short name, and its index of them ends the file.
_SAMSUNG_RECORD = re.compile(rb"\0\0..[\x01-\x40]\0\0\0[A-Za-z][ -~]{3}", re.DOTALL)
_SAMSUNG_FOOTER = re.compile(rb"..\0\0SEFT", re.DOTALL)
_VIDEO_BOX = re.compile(rb"....(?:ftyp|moov|mdat|free|skip|wide|meta|uuid|udta)", re.DOTALL)
_PADDING = 512  # the most that may follow a further picture's end marker
_LEAST_SLACK = 8

Read = Callable[[int, int], bytes]  # the file's bytes from one offset to another


def file_end(read: Read, image_end: int, segments: Sequence[Segment], unit: int) -> int:
    """A trailer counts if its own structure shows it whole, or if zeros fill its cluster."""
    end = _after_further_pictures(read, image_end, segments)
    end = _after_samsung_records(read, _after_video(read, end))
    slack = read(end, round_up(end, unit))
    extra = slack.rstrip(b"\0")
    is_closed = len(slack) - len(extra) >= _LEAST_SLACK and end == image_end
    is_remains = extra.endswith(END_OF_IMAGE) or extra.startswith(bytes(_LEAST_SLACK))
    return end + len(extra) if is_closed and not is_remains else end


def _after_further_pictures(read: Read, end: int, segments: Sequence[Segment]) -> int:
    index = mpf.read_index(segments)
    for entry in sorted(index.others if index else [], key=lambda entry: entry.start):
        stop = entry.start + entry.size
        if end <= entry.start < stop <= end + LONGEST:
            opens = read(entry.start, entry.start + 2) == START_OF_IMAGE
            if opens and END_OF_IMAGE in read(max(entry.start, stop - _PADDING), stop):
                end = stop
    return end


def _after_video(read: Read, start: int) -> int:
    """A motion photo's MP4 file."""
    end = start
    if read(start + 4, start + 8) == b"ftyp":
        while _VIDEO_BOX.match(box := read(end, end + 16)):
            size = int.from_bytes(box[:4])
            size = int.from_bytes(box[8:]) if size == 1 else size
            if size < 8 or end + size > start + LONGEST or not read(end + size - 1, end + size):
                break
            end += size
    return end


def _after_samsung_records(read: Read, start: int) -> int:
    if _SAMSUNG_RECORD.match(read(start, start + 12)):
        for length in (2**16, 2**22, LONGEST):
            if footer := _SAMSUNG_FOOTER.search(read(start, start + length)):
                return start + footer.end()
    return start
