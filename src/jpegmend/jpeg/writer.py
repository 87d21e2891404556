"""Writing coefficients as one sequential Huffman scan (T.81 F.1.2)."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel, unsigned
from jpegmend.jpeg import markers
from jpegmend.jpeg.bit_masks import nonzero_mask, trailing_zeros
from jpegmend.jpeg.entropy import SIXTEEN_ZEROS
from jpegmend.jpeg.errors import UnsupportedError
from jpegmend.jpeg.frame import MAX_BLOCKS_PER_MCU
from jpegmend.jpeg.header import FRAME_MARKERS, Header
from jpegmend.jpeg.huffman import (
    AC_CLASS,
    HuffmanTable,
    default_huffman_tables,
    encoding_lookup,
    pack_huffman_tables,
)
from jpegmend.jpeg.markers import RST0, Segment, pack_segment

_SIZES = np.array([value.bit_length() for value in range(2048)], np.int64)
_MAX_BLOCK_BYTES = 2 * 64 * 4  # the longest codes, every byte stuffed


class _Writer(NamedTuple):
    """Passed by value through the kernels, so that it stays in registers."""

    written: int
    pending: int  # bits not yet written, right-aligned
    pending_count: int
    complete: bool  # whether the tables had a code for every symbol


def write_jpeg(header: Header, coefficients: NDArray[np.int16]) -> bytes:
    """A single-scan JPEG with all of `header`'s metadata and quantisation tables.

    The Huffman tables stay too, unless they lack a needed code: then the default ones replace them.
    """
    frame = header.frame
    if frame.blocks_per_mcu > MAX_BLOCKS_PER_MCU:
        raise UnsupportedError("sampling factors this large cannot be written as a single scan")
    count = len(frame.components)
    if header.single_scan and not header.lacks_huffman_tables:
        scan = _encode(header, coefficients, header.coding_tables())
        if scan is not None:
            pairs = zip(header.scan.dc_tables, header.scan.ac_tables, strict=True)
            selectors = [dc << 4 | ac & 15 for dc, ac in pairs]
            return _assemble(header, header.segments[:-1], selectors, scan)
    defaults = default_huffman_tables()
    numbers = [min(index, 1) for index in range(count)]
    tables = [defaults[kind | number] for number in numbers for kind in (0, AC_CLASS)]
    scan = _encode(header, coefficients, tables)
    assert scan is not None, "the default tables code every symbol"
    segments = [segment for segment in header.segments[:-1] if segment.marker != markers.DHT]
    segments.append(Segment(markers.DHT, 0, pack_huffman_tables(defaults)))
    return _assemble(header, segments, [0x11 * number for number in numbers], scan)


def _assemble(
    header: Header, segments: Iterable[Segment], selectors: Sequence[int], scan: bytes
) -> bytes:
    parts = [markers.START_OF_IMAGE]
    for marker, _, payload in segments:
        if marker in FRAME_MARKERS:
            size = header.frame.height.to_bytes(2) + header.frame.width.to_bytes(2)
            payload = payload[:1] + size + payload[5:]
            if marker == markers.SOF_PROGRESSIVE:
                wide = header.quantisation.max() > 255
                marker = markers.SOF_EXTENDED if wide else markers.SOF_BASELINE
        parts.append(pack_segment(marker, payload))
    named = b"".join(
        bytes([component.identifier, selector])
        for component, selector in zip(header.frame.components, selectors, strict=True)
    )
    parts.append(pack_segment(markers.SOS, bytes([len(selectors)]) + named + bytes([0, 63, 0])))
    return b"".join([*parts, scan, markers.END_OF_IMAGE])


def _encode(
    header: Header, coefficients: NDArray[np.int16], tables: Sequence[HuffmanTable]
) -> bytes | None:
    # Sized for the worst case; the pages that are never written cost nothing.
    out = np.empty(coefficients.size // 64 * _MAX_BLOCK_BYTES + 16, np.uint8)
    writer = _write_scan(
        np.ascontiguousarray(coefficients, np.int16),
        header.frame.slot_components,
        header.restart_interval,
        encoding_lookup(tables),
        np.zeros(len(header.frame.components), np.int64),
        out,
    )
    return out[: writer.written].tobytes() if writer.complete else None


@kernel
def _write_scan(
    coefficients: NDArray[np.int16],
    slot_components: NDArray[np.int64],
    interval: int,
    codes: NDArray[np.int64],
    predictors: NDArray[np.int64],
    out: NDArray[np.uint8],
) -> _Writer:
    writer = _Writer(0, 0, 0, True)
    for mcu in range(len(coefficients)):
        if interval and mcu and mcu % interval == 0:
            writer = _pad(writer, out)
            out[writer.written] = 0xFF
            out[writer.written + 1] = RST0 + (mcu // interval - 1) % 8
            writer = _Writer(writer.written + 2, 0, 0, writer.complete)
            for component in range(len(predictors)):
                predictors[component] = 0
        for slot in range(len(slot_components)):
            component = slot_components[slot]
            block = coefficients[mcu, slot]
            level = min(max(block[0], -1024), 1023)
            writer = _put_value(writer, codes[2 * component], 0, level - predictors[component], out)
            predictors[component] = level
            writer = _put_ac(writer, codes[2 * component + 1], block, out)
    return _pad(writer, out)


@inline_kernel
def _put_ac(
    writer: _Writer, codes: NDArray[np.int64], block: NDArray[np.int16], out: NDArray[np.uint8]
) -> _Writer:
    # A loop over the set bits spares a branch at each zero, which no processor can foresee.
    last, remaining = 0, nonzero_mask(block) & ~1
    while remaining:
        k = trailing_zeros(remaining)
        run, last, remaining = k - last - 1, k, remaining & (remaining - 1)
        while run > 15:
            writer = _put_value(writer, codes, SIXTEEN_ZEROS >> 4, 0, out)
            run -= 16
        writer = _put_value(writer, codes, run, min(max(block[unsigned(k)], -1023), 1023), out)
    return _put_value(writer, codes, 0, 0, out) if last < 63 else writer


@inline_kernel
def _put_value(
    writer: _Writer, codes: NDArray[np.int64], run: int, value: int, out: NDArray[np.uint8]
) -> _Writer:
    size = _SIZES[unsigned(abs(value))]
    entry = codes[unsigned(run << 4 | size)]
    count = (entry & 0xFF) + size
    bits = entry >> 8 << size | (value + (value >> 63)) & ((1 << size) - 1)
    pending = writer.pending << count | bits
    writer = _Writer(
        writer.written, pending, writer.pending_count + count, writer.complete & (entry != 0)
    )
    return _flush(writer, 4, out) if writer.pending_count >= 32 else writer


@inline_kernel
def _pad(writer: _Writer, out: NDArray[np.uint8]) -> _Writer:
    """Fill the last byte with ones (F.1.2.3)."""
    count = -writer.pending_count & 7
    pending = writer.pending << count | (1 << count) - 1
    padded = _Writer(writer.written, pending, writer.pending_count + count, writer.complete)
    return _flush(padded, padded.pending_count // 8, out)


@inline_kernel
def _flush(writer: _Writer, length: int, out: NDArray[np.uint8]) -> _Writer:
    """Write so many of the pending bytes."""
    written, count = writer.written, writer.pending_count
    for _ in range(length):
        count -= 8
        byte = writer.pending >> count & 0xFF
        out[unsigned(written)] = byte
        out[unsigned(written + 1)] = 0  # stays only after 0xFF, as its stuffing
        written += 2 if byte == 0xFF else 1
    return _Writer(written, writer.pending, count, writer.complete)
