"""Small pictures and videos of the formats that `recover` copies, and mutations of them."""

import io
import struct
from functools import cache
from itertools import accumulate

import numpy as np
from PIL import Image
from volume_cases import photo

from jpegmend.carving.formats import known
from jpegmend.carving.formats.structure import Content
from jpegmend.carving.other_files import largest_preview

NOISE = np.random.default_rng(24).bytes(2**16)


def by_pillow(kind, **options):
    Image.open(io.BytesIO(photo(0))).reduce(3).save(stream := io.BytesIO(), kind, **options)
    return stream.getvalue()


def box(kind, *parts):
    return struct.pack(">I4s", 8 + sum(map(len, parts)), kind) + b"".join(parts)


def nal_units(count, size=3000):
    return [struct.pack(">I", size) + NOISE[n * size : (n + 1) * size] for n in range(count)]


def movie(frames, coding=b"avc1", brand=b"isom"):
    """The index comes last, as cameras write it. Each chunk holds two frames."""
    start = box(b"ftyp", brand, bytes(4))
    offsets = list(accumulate(map(len, frames), initial=len(start) + 8))[:-1:2]
    table = (
        box(b"stsd", struct.pack(">II", 0, 1), box(coding, bytes(78))),
        box(b"stsc", struct.pack(">5I", 0, 1, 1, 2, 1)),
        box(b"stsz", struct.pack(f">{3 + len(frames)}I", 0, 0, len(frames), *map(len, frames))),
        box(b"stco", struct.pack(f">{2 + len(offsets)}I", 0, len(offsets), *offsets)),
    )
    media = box(b"mdia", box(b"hdlr", bytes(8), b"vide"), box(b"minf", box(b"stbl", *table)))
    return start + box(b"mdat", *frames) + box(b"moov", box(b"trak", media))


def heic(tiles):
    def meta(first):
        offsets = accumulate(map(len, tiles), initial=first)
        items = [box(b"infe", struct.pack(">B3xH2x4s", 2, n, b"hvc1")) for n in range(len(tiles))]
        places = [
            struct.pack(">HHHII", n, 0, 1, offset, len(tile))
            for n, (offset, tile) in enumerate(zip(offsets, tiles, strict=False))
        ]
        listing = box(b"iinf", struct.pack(">IH", 0, len(tiles)), *items)
        locations = box(b"iloc", struct.pack(">IBBH", 0, 0x44, 0, len(tiles)), *places)
        return box(b"ftyp", b"heic", bytes(4)) + box(b"meta", bytes(4), listing, locations)

    return meta(len(meta(0)) + 8) + box(b"mdat", *tiles)


def chunk(kind, *parts):
    data = b"".join(parts)
    return struct.pack("<4sI", kind, len(data)) + data + bytes(len(data) % 2)


def avi(frames):
    """The first frame begins at a sector, where it looks like a photo."""
    header = chunk(b"LIST", b"hdrl", chunk(b"avih", bytes(460)))
    frames = [chunk(b"00dc", frame) for frame in frames]
    return chunk(b"RIFF", b"AVI ", header, chunk(b"LIST", b"movi", *frames))


def directory(following, *entries, order="<"):
    fields = (
        struct.pack(order + ("HHIH2x" if entry[1] == 3 else "HHII"), *entry) for entry in entries
    )
    count, link = struct.pack(order + "H", len(entries)), struct.pack(order + "I", following)
    return count + b"".join(fields) + link


def laid_out(parts):
    """`parts` are by their offsets."""
    data = bytearray(max(at + len(part) for at, part in parts.items()))
    for at, part in parts.items():
        data[at : at + len(part)] = part
    return bytes(data)


def cr2():
    """The sensor's data comes last, as lossless JPEG with its Huffman tables first."""
    tables = b"\xff\xc4\0\x14\0\1" + bytes(16) + b"\xff\xc3\0\x0b\x0e\0\x64\0\xc8\1\1\x11\0"
    scan = b"\xff\xda\0\x08\1\1\0\1\0\0" + NOISE[:30_000].replace(b"\xff", b"\xff\0")
    small, sensor = by_pillow("JPEG"), b"\xff\xd8" + tables + scan + b"\xff\xd9"
    preview = (0x10F, 2, 6, 400), (0x111, 4, 1, 2**14), (0x117, 4, 1, len(photo(1)))
    strip = (0x103, 3, 1, 6), (0x111, 4, 1, 2**17), (0x117, 4, 1, len(sensor))
    return laid_out({
        0: b"II*\0\x10\0\0\0CR\2\0\0\1\0\0",
        16: directory(128, (0x103, 3, 1, 6), *preview),
        128: directory(256, (0x201, 4, 1, 512), (0x202, 4, 1, len(small))),
        256: directory(0, *strip),
        400: b"Canon", 512: small, 2**14: photo(1), 2**17: sensor,
    })  # fmt: skip


def pef():
    """Big-endian, with Pentax's own compression, and the preview behind the sensor's data."""
    sensor = (0x103, 3, 1, 65535), (0x106, 3, 1, 32803), (0x10F, 2, 19, 400)
    strip = (0x111, 4, 1, 512), (0x117, 4, 1, 40_001)
    return laid_out({
        0: b"MM\0*\0\0\0\x08",
        8: directory(128, *sensor, *strip, order=">"),
        128: directory(0, (0x201, 4, 1, 40_960), (0x202, 4, 1, len(photo(1))), order=">"),
        400: b"PENTAX Corporation", 512: NOISE[:40_001], 40_960: photo(1),
    })  # fmt: skip


def rw2(states_length=True):
    """The preview is a field's value. The strip's offset is unused, and another field has it."""
    strip = (0x111, 4, 1, 2**32 - 1), (0x117, 4, 1, 2**15 * states_length), (0x118, 4, 1, 2**17)
    return laid_out({
        0: b"IIU\0\x18\0\0\0" + bytes.fromhex("88e774d8f8251d4d947a6e77822b5d6a"),
        24: directory(0, (0x2E, 7, len(photo(1)), 1536), (0x10F, 2, 10, 400), *strip),
        400: b"Panasonic", 1536: photo(1), 2**17: NOISE[: 2**15],
    })  # fmt: skip


def raw(make=b"NIKON", signature=b"II*\0"):
    """A thumbnail and a preview, each at a sector's start, and then the sensor's data."""
    parts = by_pillow("JPEG"), photo(1), NOISE[:40_000]
    small, large, sensor = list(accumulate((-(-len(p) // 512) * 512 for p in parts), initial=512))[
        :3
    ]
    directories = (
        directory(128, (0x10F, 2, 16, 400), (0x201, 4, 1, small), (0x202, 4, 1, len(parts[0]))),
        directory(256, (0x201, 4, 1, large), (0x202, 4, 1, len(parts[1]))),
        directory(0, (0x106, 3, 1, 32803), (0x111, 4, 1, sensor), (0x117, 4, 1, len(parts[2]))),
    )
    places = 0, 16, 128, 256, 400, small, large, sensor
    contents = signature + b"\x10", *directories, make, *parts
    return laid_out(dict(zip(places, contents, strict=True)))


def raf():
    records = 148 + len(photo(2))
    parts = struct.pack(">6I", 148, len(photo(2)), records, 100, records + 100, 30_000)
    header = b"FUJIFILMCCD-RAW 0201".ljust(84, b"\0") + parts
    return header.ljust(148, b"\0") + photo(2) + NOISE[:30_100]


@cache
def others():
    """By the name that a camera would give."""
    return {
        "A.PNG": by_pillow("PNG"),
        "B.WEBP": by_pillow("WEBP"),
        "C.TIF": by_pillow("TIFF"),
        "D.TIF": by_pillow("TIFF", compression="jpeg"),
        "E.TIF": by_pillow("TIFF", big_tiff=True),
        "F.MP4": movie(nal_units(12)),
        "G.MOV": movie([photo(n, subsampling=0) for n in range(3)], b"jpeg", b"qt  "),
        "H.HEIC": heic(nal_units(8)),
        "I.AVI": avi([photo(n, subsampling=1) for n in range(3)]),
        "J.NEF": raw(),
        "K.ARW": raw(b"SONY"),
        "L.ORF": raw(b"OLYMPUS", b"IIRO"),
        "M.RAF": raf(),
        "N.CR2": cr2(),
        "O.PEF": pef(),
        "P.RW2": rw2(),
    }


def content(data):
    return Content(len(data), lambda offset, length: data[offset : offset + length])


def run_case(number):
    """A mutated file is described or passed over, and never raises. Returns which."""
    rng, files = np.random.default_rng(number), list(others().values())
    data = bytearray(files[number % len(files)])
    for _ in range(rng.choice([1, 2, 8, 30])):  # the structure lies at both ends
        at = int(rng.integers(600)) * int(rng.choice([1, -1]))
        filler = [b"\0", b"\1", b"\xff", b"\x7f\xff\xff\xff", bytes(4), rng.bytes(4)][
            rng.integers(6)
        ]
        data[at % len(data) : at % len(data) + len(filler)] = filler
    mutated = content(bytes(data[: rng.integers(1, len(data))] if rng.random() < 0.2 else data))
    if (structure := known.describe(mutated)) is None:
        return "passed over"
    assert structure.length is None or structure.length > 0
    start, end = largest_preview(structure, mutated) or (0, 1)
    assert 0 <= start < end <= mutated.size
    return "broken" if structure.fault else "whole"
