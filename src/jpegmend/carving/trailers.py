"""How much of what follows a carved picture belongs to its file."""

import re
from collections.abc import Callable, Sequence

from jpegmend.jpeg import mpf, xmp
from jpegmend.jpeg.markers import END_OF_IMAGE, START_OF_IMAGE, Segment
from jpegmend.volumes.space import round_up

LONGEST = 2**26

# Samsung's records begin with a type and a short name, and its index of them ends the file.
_SAMSUNG_RECORD = re.compile(rb"\0\0..[\x01-\x40]\0\0\0[A-Za-z][ -~]{3}", re.DOTALL)
_SAMSUNG_FOOTER = re.compile(rb"..\0\0SEFT", re.DOTALL)
_VIDEO_BOX = re.compile(rb"....(?:ftyp|moov|mdat|free|skip|wide|meta|uuid|udta)", re.DOTALL)
_PADDING = 512  # the most that may follow a further picture's end marker
_LEAST_SLACK = 8
_MOST_ITEMS = 8

Read = Callable[[int, int], bytes]  # the file's bytes from one offset to another


def file_end(read: Read, image_end: int, segments: Sequence[Segment], unit: int) -> int:
    """A trailer counts if its own structure shows it whole, or if zeros fill its cluster."""
    end = _after_further_pictures(read, image_end, segments)
    video_end = _after_video(read, end, xmp.paddings(segments))
    # Samsung's padding is the head of a record that holds the video.
    end = max(_after_samsung_records(read, start) for start in {end, video_end})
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


def _after_video(read: Read, end: int, paddings: Sequence[int]) -> int:
    """A motion photo's MP4 file, which may follow one of the `paddings` that its XMP states."""
    starts = (end + padding for padding in (0, *paddings[:_MOST_ITEMS]) if padding < LONGEST)
    if (start := next((at for at in starts if read(at + 4, at + 8) == b"ftyp"), None)) is None:
        return end
    at = start
    while _VIDEO_BOX.match(box := read(at, at + 16)):
        size = int.from_bytes(box[:4])
        size = int.from_bytes(box[8:]) if size == 1 else size
        if size < 8 or at + size > start + LONGEST or not read(at + size - 1, at + size):
            break
        end = at = at + size
    return end


def _after_samsung_records(read: Read, start: int) -> int:
    if _SAMSUNG_RECORD.match(read(start, start + 12)):
        for length in (2**16, 2**22, LONGEST):
            if footer := _SAMSUNG_FOOTER.search(read(start, start + length)):
                return start + footer.end()
    return start
