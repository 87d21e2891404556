"""A file in which a text editor turned every 0x00 into a space."""

import re
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from jpegmend.jpeg import markers
from jpegmend.jpeg.assemble import Plan, header_at, pack_header
from jpegmend.jpeg.errors import JpegError, MalformedError, UnsupportedError
from jpegmend.jpeg.header import FRAME_MARKERS, Header
from jpegmend.jpeg.markers import END_OF_IMAGE, START_OF_IMAGE, Segment
from jpegmend.repair import limits
from jpegmend.repair.container.reinsertion import reinsert
from jpegmend.repair.model.probe import Probe

SPACES = "a text editor turned every 0x00 byte into a space"

_SPACE = 0x20
_IMAGE_START = START_OF_IMAGE + b"\xff"
_NEXT_SEGMENT = re.compile(rb"\xff[\xc0-\xc4\xda\xdb\xdd\xe0-\xef\xfe]")
_NOT_BETWEEN_WORDS = re.compile(rb"(?<![!-~]{2}) | (?![!-~]{2})")
_MOST_EMBEDDED = 4
_TRIED_ROWS = 6


def has_lost_zeros(data: bytes) -> bool:
    """Every JPEG has a zero byte in the length of its frame header."""
    return data.startswith(_IMAGE_START) and b"\0" not in data and b"\xff\xda " in data


def with_zeros(data: bytes, max_pixels: int) -> bytes:
    """A colour profile is left out: nothing tells its zeros from its spaces."""
    try:
        segments, image, end = _mend_image(data, max_pixels, outermost=True)
    except (MalformedError, UnsupportedError) as error:
        raise type(error)(f"{SPACES}, and {error}") from None
    kept = [segment for segment in segments if not segment.payload.startswith(b"ICC_PROFILE")]
    return pack_header(kept) + image + _mend_data(data[end:], max_pixels, outermost=True)


def _mend_image(data: bytes, max_pixels: int, outermost: bool) -> tuple[list[Segment], bytes, int]:
    """The segments, the scan with its end marker, and where that ends in `data`."""
    segments = [
        segment._replace(payload=_mend_payload(segment, max_pixels, outermost))
        for segment in _read_segments(data)
    ]
    start = segments[-1].end
    end = data.find(END_OF_IMAGE, start) + 2 if END_OF_IMAGE in data[start:] else len(data)
    scan = data[start:end].replace(b"\xff ", b"\xff\0")
    header = header_at(segments, 0)
    header.require_single_scan()
    probe = Probe.of(scan, 0, len(scan))
    survey = probe.survey(Plan.of(header))
    usual = np.median(survey.interval_lengths) if probe.has_restarts else 0
    interval = min(_readings(header.restart_interval), key=lambda value: abs(value - usual))
    header = _with_size(replace(header, restart_interval=interval), scan, survey.mcu_count)
    limits.check_pixels(header.frame, max_pixels)
    frame, (mended, _, _, blocks) = header.frame, reinsert(scan, header, 0, _SPACE)
    height = frame.height
    if probe.whole:
        rows = blocks / frame.blocks_per_mcu / frame.mcu_columns
        heights = filter(None, _readings(height))
        height = min(heights, key=lambda value: abs(-(-value // frame.mcu_height) - rows))
    for index, (marker, at, payload) in enumerate(segments):
        if marker in FRAME_MARKERS:
            payload = payload[:1] + height.to_bytes(2) + frame.width.to_bytes(2) + payload[5:]
        segments[index] = Segment(
            marker, at, interval.to_bytes(2) if marker == markers.DRI else payload
        )
    return segments, mended, end


def _readings(stored: int) -> list[int]:
    """What a number of two bytes may have been, the smallest first."""
    high, low = ((0, byte) if byte == _SPACE else (byte,) for byte in stored.to_bytes(2))
    return [256 * a + b for a, b in product(high, low)]


def _read_segments(data: bytes) -> list[Segment]:
    segments: list[Segment] = []
    at = len(START_OF_IMAGE)
    while _NEXT_SEGMENT.match(data, at) and len(segments) < markers.MAX_SEGMENTS:
        marker = data[at + 1]
        ends = [at + 2 + n for n in _readings(int.from_bytes(data[at + 2 : at + 4])) if n >= 2]
        landing = (end for end in ends if marker == markers.SOS or _NEXT_SEGMENT.match(data, end))
        if (end := next(landing, None)) is None:
            break
        segments.append(Segment(marker, at, data[at + 4 : end]))
        if marker == markers.SOS:
            return segments
        at = end
    raise MalformedError(f"the header is damaged at byte {at}")


def _mend_payload(segment: Segment, max_pixels: int, outermost: bool) -> bytes:
    """A size or an interval stays as it is: only the scan can tell."""
    marker, _, payload = segment
    if marker in FRAME_MARKERS:
        return payload[:5] + payload[5:].replace(b" ", b"\0")
    if marker == markers.DQT:
        return _mend_steps(payload)
    if marker == markers.DHT:
        return _mend_codes(payload)
    if marker in (markers.DRI, markers.COM):
        return payload
    if payload.startswith(b"http:"):  # XMP is text, after its name
        return payload.replace(b" ", b"\0", 1)
    if marker == markers.SOS or payload.startswith((b"JFIF", b"Adobe")):
        return payload.replace(b" ", b"\0")
    return _mend_data(payload, max_pixels, outermost)


def _mend_steps(payload: bytes) -> bytes:
    """No step is zero, but the high byte of a wide one usually is."""
    mended, at = bytearray(payload), 0
    while at < len(payload):
        is_wide = payload[at] >> 4 == 1
        zeros = slice(at + 1, at + 129, 2) if is_wide else slice(at, at + 1)
        mended[zeros] = payload[zeros].replace(b" ", b"\0")
        at += 129 if is_wide else 65
    return bytes(mended)


def _mend_codes(payload: bytes) -> bytes:
    """Only a count can truly be 32, and then the codes all but fill the code space."""
    mended, at = bytearray(payload.replace(b" ", b"\0")), 0
    while at + 17 <= len(payload):
        stored = np.frombuffer(payload, np.uint8, 16, at + 1)
        best = (np.inf, b"", len(payload))
        for number in range(3):
            for kept in combinations(np.flatnonzero(stored == _SPACE).tolist(), number):
                counts = np.where(stored == _SPACE, 0, stored)
                counts[list(kept)] = _SPACE
                end, spare = at + 17 + int(counts.sum()), 1 - counts @ np.exp2(-np.arange(1, 17))
                lands = end == len(payload) or (end + 17 < len(payload) and not mended[end] & 0xEC)
                if lands and spare > 0:
                    best = min(best, (number + 64 * spare, counts.tobytes(), end))
        mended[at + 1 : at + 1 + len(best[1])] = best[1]
        at = best[2]
    return bytes(mended)


def _mend_data(data: bytes, max_pixels: int, outermost: bool) -> bytes:
    """Metadata or a trailer: spaces stay between words, and previews are mended as pictures."""
    mended, end = bytearray(_NOT_BETWEEN_WORDS.sub(b"\0", data)), 0
    for _ in range(_MOST_EMBEDDED * outermost):
        if (start := data.find(_IMAGE_START, end)) < 0:
            break
        try:
            segments, image, length = _mend_image(data[start:], max_pixels, outermost=False)
            mended[start : start + length] = (pack_header(segments) + image)[:length].ljust(length)
        except JpegError:
            length = len(_IMAGE_START)
        end = start + length
    return bytes(mended)


def _with_size(header: Header, scan: bytes, mcu_count: int) -> Header:
    """The width that gains most over the first rows, and the greatest height that may be."""
    stated = header.frame
    sizes = product(filter(None, _readings(stated.width)), filter(None, _readings(stated.height)))
    frames = [replace(stated, width=width, height=height) for width, height in sizes]
    frames = [frame for frame in frames if frame.mcu_count < 4 * mcu_count + 64] or frames[:1]
    if limits.is_too_short(frames[0], len(scan)):
        raise MalformedError(limits.too_short_message(frames[0]))
    tallest = [replace(header, frame=frame) for frame in {f.width: f for f in frames}.values()]
    if len(tallest) == 1:
        return tallest[0]
    top = scan[: len(scan) * _TRIED_ROWS * frames[-1].mcu_columns // max(mcu_count, 1) + 4096]
    return max(tallest, key=lambda trial: reinsert(top, trial, 0, _SPACE).llr)
