"""HEIC, AVIF, CR3, MP4, MOV and 3GP: the sum of the top-level boxes (ISO/IEC 14496-12)."""

import re

from jpegmend.carving.dates import date_of_tiff
from jpegmend.carving.formats import samples
from jpegmend.carving.formats.structure import (
    LONGEST_PART,
    Content,
    Fault,
    Structure,
    first_broken_jpeg,
)
from jpegmend.files import JPEG_SIGNATURE
from jpegmend.storage.damage import Span

# QuickTime files of before 2005 have no `ftyp`.
START = re.compile(
    rb"\0\0[\0\1].ftyp[ -~]{4}|....moov\0\0\0.[mcp]|\0\0\0\x08wide....mdat|\0\0\0\x14pnot",
    re.DOTALL,
)

_TOP_LEVEL = frozenset(
    b"moov mdat meta free skip wide uuid udta pnot PICT moof mfra sidx ssix styp emsg prft pdin "
    b"meco idat junk mpvd sefd beam".split()
)
_BY_BRAND = {
    b"crx ": "CR3", b"avif": "AVIF", b"avis": "AVIF", b"qt  ": "MOV",
    b"heic": "HEIC", b"heix": "HEIC", b"heim": "HEIC", b"heis": "HEIC", b"hevc": "HEIC",
    b"mif1": "HEIC", b"msf1": "HEIC",
}  # fmt: skip
_NO_PICTURES = b"M4A ", b"M4B ", b"M4P ", b"jp2 ", b"jxl "
_CANON_PREVIEW = re.compile(rb"(?:PRVW|THMB).{12}(....)(?=\xff\xd8\xff)", re.DOTALL)
_CANON_PREVIEW_WITHIN = 128  # bytes from the start of its box
_MOST_BOXES = 2**18
_EXIF_READ = 2**16


def describe(content: Content) -> Structure | None:
    """None for audio, other formats that begin with a box, and a first box without a file."""
    head = content.read(0, 64)
    if head[8:12] in _NO_PICTURES:
        return None
    name = _name(head)
    boxes, length = _top_level(content)
    if not any(kind in (b"moov", b"meta", b"mdat") for kind, _ in boxes):
        return None
    index = {kind: _payload(content, boxes, kind) for kind in (b"moov", b"meta")}
    parts = [*samples.of_tracks(index[b"moov"]), *samples.of_items(index[b"meta"])]
    jpegs = [span for part in parts if part.is_jpeg for span in part.spans()]
    if name == "CR3":
        jpegs = _canon_previews(content, boxes, parts)
    stated = max((part.end for part in parts), default=0)
    if length is None and stated:  # the last box runs to the file's end
        length = max(stated, boxes[-1][1][0])
    fault = samples.first_broken_sample(content, parts)
    if name == "CR3":
        fault = first_broken_jpeg(content, jpegs)
    elif not any(kind in index for kind, _ in boxes):
        fault = Fault(min(length or content.size, content.size), "its index is missing")
    elif length and stated > length:
        fault = fault or Fault(length, "its boxes stop before its data ends")
    taken = _date(content, index[b"moov"], parts)
    return Structure(name, f".{name.lower()}", length, fault, jpegs, name == "CR3", taken)


def _name(head: bytes) -> str:
    if head[4:8] != b"ftyp":
        return "MOV"
    brand, compatible = head[8:12], head[16 : int.from_bytes(head[:4])]
    if brand in (b"mif1", b"msf1") and b"avif" in compatible:
        return "AVIF"
    return "3GP" if brand.startswith(b"3g") else _BY_BRAND.get(brand, "MP4")


def _top_level(content: Content) -> tuple[list[tuple[bytes, Span]], int | None]:
    """Each box's type and payload, and their end; None if the last states no size."""
    boxes: list[tuple[bytes, Span]] = []
    at = 0
    while len(head := content.read(at, 16)) >= 8 and len(boxes) < _MOST_BOXES:
        kind, size, header_size = head[4:8], int.from_bytes(head[:4]), 8
        # A maker's own box counts if a known one follows it.
        is_own = kind.isalnum() and size >= 8 and content.read(at + size + 4, 4) in _TOP_LEVEL
        if at and kind not in _TOP_LEVEL and (kind == b"ftyp" or not is_own):
            break
        if size == 1:
            size, header_size = int.from_bytes(head[8:]), 16
        if size < header_size:
            return [*boxes, (kind, (at + header_size, content.size))], None
        boxes.append((kind, (at + header_size, at + size)))
        at += size
    return boxes, at


def _payload(content: Content, boxes: list[tuple[bytes, Span]], wanted: bytes) -> bytes:
    start, end = next((span for kind, span in boxes if kind == wanted), (0, 0))
    return content.read(start, min(end - start, LONGEST_PART))


def _canon_previews(
    content: Content, boxes: list[tuple[bytes, Span]], parts: list[samples.Samples]
) -> list[Span]:
    """One in a box of its own, and one of full size as a track."""
    in_tracks = (span for part in parts for span in part.spans()[:1])
    previews = [span for span in in_tracks if content.read(span[0], 3) == JPEG_SIGNATURE]
    for kind, (start, _) in boxes:
        head = content.read(start, _CANON_PREVIEW_WITHIN) if kind == b"uuid" else b""
        if found := _CANON_PREVIEW.search(head):
            previews.append((start + found.end(), start + found.end() + int.from_bytes(found[1])))
    return previews


def _date(content: Content, movie: bytes, parts: list[samples.Samples]) -> int | None:
    """Exif's, where there is one: a movie's header does not say which zone its clock was in."""
    exif = next((part.spans()[0][0] for part in parts if part.coding == b"Exif"), None)
    if exif is not None:
        return date_of_tiff(content.read(exif, _EXIF_READ))
    return date_of_tiff(movie[max(0, movie.find(b"CMT2", 0, _EXIF_READ)) :][:_EXIF_READ])
