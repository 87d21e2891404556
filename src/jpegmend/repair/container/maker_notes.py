"""The offset by which a maker note points to a preview after the picture.

Maker notes come in dozens of formats. All give that offset as four bytes, counted from the file's
start, Exif's or their own, and close to the preview's length.
"""

import re
from collections.abc import Iterator

from jpegmend.jpeg import exif
from jpegmend.jpeg.markers import Segment
from jpegmend.jpeg.tiff import ENTRY_SIZE, SIGNATURES, ByteOrder, open_tiff

_EXIF_DIRECTORY, _MAKER_NOTE = 0x8769, 0x927C
_COUNT_FROM_THEMSELVES = b"OLYMPUS\0", b"OM SYSTEM\0"
_BESIDE_LENGTH = -ENTRY_SIZE, ENTRY_SIZE, 4  # in the entry before or after, or in the same


def with_preview_offset(
    old: Segment, new: Segment, was_at: int, is_at: int, lengths: set[int]
) -> Segment:
    """`new`, pointing to the byte `is_at`. As `old`, it lay in a file with the preview at `was_at`.

    Bytes that damage took or added have moved the preview already. Its offset is then known by
    lying beside one of its possible `lengths`.
    """
    note = _maker_note_start(new.payload)
    is_own = new.payload.startswith(_COUNT_FROM_THEMSELVES, note)
    origins = [note, len(exif.SIGNATURE)][:: 1 if is_own else -1]
    bases = [(old.start + 4 + at, new.start + 4 + at) for at in origins] + [(0, 0)]
    found = [
        (at, order, base)
        for before, base in bases
        for at, order in _places_of(new.payload, was_at - before, note)
    ]
    beside = [
        (at + distance, order, bases[0][1])
        for length in lengths
        for at, order in _places_of(new.payload, length, note)
        for distance in _BESIDE_LENGTH
        if at + distance >= note
        and was_at / 4 < int.from_bytes(new.payload[at + distance :][:4], order) < 4 * was_at
    ]
    near = {at for at, _, _ in beside}
    found = [place for place in found if place[0] in near] or found or beside
    if len({at for at, _, _ in found}) != 1 or not 0 < is_at - found[0][2] < 1 << 32:
        return new
    at, order, base = found[0]
    if at + 4 > len(new.payload):
        return new
    offset = (is_at - base).to_bytes(4, order)
    return new._replace(payload=new.payload[:at] + offset + new.payload[at + 4 :])


def _maker_note_start(payload: bytes) -> int:
    """Or else that of the directories."""
    if (tiff := open_tiff(payload[len(exif.SIGNATURE) :])) is None:
        return len(exif.SIGNATURE)
    inner = tiff.directory(tiff.value(tiff.first_directory(), _EXIF_DIRECTORY))
    field = inner.fields.get(_MAKER_NOTE)
    return len(exif.SIGNATURE) + (field.start if field else 0)


def _places_of(payload: bytes, number: int, start: int) -> Iterator[tuple[int, ByteOrder]]:
    for order in SIGNATURES if 0 < number < 1 << 32 else ():
        pattern = re.compile(re.escape(number.to_bytes(4, order)))
        yield from ((found.start(), order) for found in pattern.finditer(payload, start))
