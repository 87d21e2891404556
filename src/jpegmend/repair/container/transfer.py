"""Damage that is undone before a file is read: from copying, and a height that was left open."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jpegmend.jpeg import markers
from jpegmend.jpeg.assemble import Plan, header_at, standard_steps
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import FRAME_MARKERS
from jpegmend.jpeg.huffman import leading_huffman_tables
from jpegmend.jpeg.layout import CodedImage, Layout, find_layout, stated_end
from jpegmend.jpeg.markers import Segment
from jpegmend.repair import limits
from jpegmend.repair.container.encodings import decode_text
from jpegmend.repair.container.framing import without_chunk_sizes, without_usb_commands
from jpegmend.repair.container.height import with_height_given_later
from jpegmend.repair.container.reinsertion import reinsert
from jpegmend.repair.container.spaces import SPACES, has_lost_zeros, with_zeros
from jpegmend.repair.faults import Fault, counted
from jpegmend.repair.model.probe import Probe
from jpegmend.repair.model.steps import raggedness
from jpegmend.repair.thresholds.container import TRANSFER

_RETURN = b"\r"
_LIKE_RETURN = (b"\x0b", b"\x0c", b"\x0e", b"\x0f")  # about as common in coded data
_MOST_LOST_PER_SEGMENT = 40
_GUESSED = "put back where they fit best; a wrong one can change any later block"
_DROPPED = "a transfer in text mode dropped every 0x0D byte"


class Transferred(NamedTuple):
    data: bytes
    layout: Layout
    faults: list[Fault]  # if there are any, offsets in `data` are no longer the file's


def undo_transfer(data: bytes, max_pixels: int, *, search: bool) -> Transferred:
    """Without `search`, lost bytes are only noticed, not put back."""
    faults: list[Fault] = []
    everything = [(0, len(data))]
    if unframed := without_chunk_sizes(data) or without_usb_commands(data):
        data, faults = unframed[0], [unframed[1]]
    if decoded := decode_text(data):
        data, cause = decoded
        faults.append(Fault("saved-as-text", cause, "undone", spans=everything))
    if has_lost_zeros(data):
        data = data.replace(b"\r\n", b"\n") if _only_has_line_ends(data) else data
        data = with_zeros(data, max_pixels) if search else data
        remedy = f"the zeros are {_GUESSED}, and the metadata may have errors"
        faults.append(
            Fault("zeros-to-spaces", SPACES, remedy, "repaired", everything, doubtful=True)
        )
        return Transferred(data, find_layout(data), faults)
    data, layout, later = _undo_copying(data, max_pixels, search)
    if heightened := with_height_given_later(data, layout):
        data, layout, later = heightened[0], find_layout(heightened[0]), [*later, heightened[1]]
    for fault in later:
        faults.append(fault._replace(spans=()) if faults else fault)
    return Transferred(data, layout, faults)


def _undo_copying(data: bytes, max_pixels: int, search: bool) -> Transferred:
    if start := _second_attempt(data):
        fault = Fault(
            "begun-again", "the file breaks off and begins again", "the last copy is kept"
        )
        data = data[start:]
        return Transferred(data, find_layout(data), [fault._replace(spans=[(0, start)])])
    layout, everything = find_layout(data), [(0, len(data))]
    if _gained_returns(data, layout):
        data = data.replace(b"\r\n", b"\n")
        fault = Fault(
            "returns-added", "a transfer in text mode put 0x0D before every 0x0A", "undone"
        )
        return Transferred(data, find_layout(data), [fault._replace(spans=everything)])
    if layout.main and _may_have_lost_returns(data, layout.main):
        with suppress(JpegError):
            mended = _with_returns(data, layout.main, max_pixels, search)
            if mended is not None:
                remedy = f"{counted(len(mended) - len(data), 'byte')} {_GUESSED}"
                fault = Fault(
                    "returns-dropped", _DROPPED, remedy, "repaired", everything, doubtful=True
                )
                return Transferred(mended, find_layout(mended), [fault])
    return Transferred(data, layout, [])


def _second_attempt(data: bytes) -> int:
    """Where the last of several copies begins, each longer than the one before; or 0."""
    start = 0
    for _ in range(16 if data.startswith(markers.START_OF_IMAGE) else 0):
        again = data.find(data[:256], start + 256)
        if (
            again < 0
            or len(data) - again <= again - start
            or not data.startswith(data[start:again], again)
        ):
            break
        if data.endswith(markers.END_OF_IMAGE, 0, again):
            break
        start = again
    return start


def _only_has_line_ends(data: bytes) -> bool:
    first = data.find(b"\n")
    return first > 0 and data[first - 1] == _RETURN[0] and data.count(b"\n") == data.count(b"\r\n")


def _gained_returns(data: bytes, layout: Layout) -> bool:
    if not _only_has_line_ends(data):
        return False
    if layout.whole and layout.main:
        return data.count(b"\n", layout.main.data_start, layout.main.end) >= 4
    return find_layout(data.replace(b"\r\n", b"\n")).whole


def _may_have_lost_returns(data: bytes, main: CodedImage) -> bool:
    if _RETURN in data:
        return False
    counts = [data.count(byte, main.data_start) for byte in _LIKE_RETURN]
    return sum(counts) >= TRANSFER.fewest_expected * len(counts)


def _with_returns(data: bytes, main: CodedImage, max_pixels: int, search: bool) -> bytes | None:
    """None if the scan reads as it is, or no better with the bytes put back."""
    tables = [_with_its_returns(data, segment) for segment in main.tables]
    if not main.find(markers.SOS):
        return None
    header = header_at(tables, main.data_start)
    header.require_single_scan()
    frame, plan = header.frame, Plan.of(header)
    limits.check_pixels(frame, max_pixels)
    before = Probe.of(data, main.data_start, main.limit, header).survey(plan)
    if before.fills(frame) or len(before.mcus) == 0 or limits.is_too_short(frame, len(data)):
        return None
    if not search:
        return data
    scan, count, *_ = reinsert(data, header, _RETURN[0])
    after = Probe.of(scan, 0, main.limit - main.data_start + count).survey(plan)
    if after.failures > before.failures or count < TRANSFER.fewest_expected // 2:
        return None
    packed = b"".join(markers.pack_segment(s.marker, s.payload) for s in tables)
    return data[: main.tables[0].start] + packed + scan


def _with_its_returns(data: bytes, segment: Segment) -> Segment:
    """A table is as many bytes short of its stated length as it has lost."""
    lost, payload = stated_end(data, segment.start) - segment.end, segment.payload
    if not 0 < lost <= _MOST_LOST_PER_SEGMENT:
        return segment
    if segment.marker == markers.DQT:
        payload = _standard_payload(payload, lost) or _place(payload, lost, _quantisation_misfit)
    elif segment.marker == markers.DHT and lost <= 2:
        payload = _place(payload, lost, _huffman_misfit)
    elif segment.marker in FRAME_MARKERS and lost <= 2:
        payload = _place(payload[:6], lost, _size_misfit) + payload[6:]
    else:
        payload += _RETURN * lost
    return segment._replace(payload=payload)


def _place(payload: bytes, count: int, misfit: Callable[[bytes], float]) -> bytes:
    """Put all bytes where they fit best together, then move one at a time."""
    together = (payload[:i] + _RETURN * count + payload[i:] for i in range(len(payload) + 1))
    payload = min(together, key=misfit)
    for _ in range(3):
        for index in reversed(range(count)):
            at = [i for i, byte in enumerate(payload) if byte == _RETURN[0]][index]
            rest = payload[:at] + payload[at + 1 :]
            payload = min((rest[:i] + _RETURN + rest[i:] for i in range(len(payload))), key=misfit)
    return payload


def _standard_payload(payload: bytes, lost: int) -> bytes | None:
    for luma, chroma in standard_steps().astype(np.uint8):
        tables = b"\0" + luma.tobytes(), b"\1" + chroma.tobytes()
        for whole in (*tables, b"".join(tables)):
            if len(whole) == len(payload) + lost and whole.replace(_RETURN, b"") == payload:
                return whole
    return None


def _quantisation_misfit(payload: bytes) -> float:
    tables = np.frombuffer(payload, np.uint8)[: len(payload) // 65 * 65].reshape(-1, 65)
    return sum(raggedness(table[1:].astype(np.int32)) + 20 * (table[0] > 3) for table in tables)


def _huffman_misfit(payload: bytes) -> float:
    """Tables must fill the segment, and their codes all but fill the code space."""
    tables = leading_huffman_tables(payload).values()
    unread = len(payload) - sum(17 + len(table.symbols) for table in tables)
    return unread + sum(1 - float(np.exp2(-table.code_lengths()).sum()) for table in tables)


def _size_misfit(payload: bytes) -> float:
    """Photos are about 4:3, and their sides tend to be multiples of 8."""
    height, width = int.from_bytes(payload[1:3]), int.from_bytes(payload[3:5])
    if payload[0] != 8 or payload[5] not in (1, 3, 4) or min(width, height) == 0:
        return np.inf
    return abs(abs(np.log(width / height)) - 0.3) + 0.2 * (width % 8 > 0) + 0.2 * (height % 8 > 0)
