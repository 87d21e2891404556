"""Huffman tables (T.81 B.2.4.2 and annex C), and the arrays that kernels read them from."""

import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from jpegmend.jpeg.errors import MalformedError
from jpegmend.jpeg.markers import DHT, read_segments

DC_CLASS = 0x00
AC_CLASS = 0x10

SHORT_CODE_BITS = 10  # codes up to this long are found in a table that fits the L1 cache
LONG_CODES_AT = 1 << SHORT_CODE_BITS


class HuffmanTable(NamedTuple):
    counts: bytes  # the number of codes of each length from 1 to 16
    symbols: bytes  # in the order of their codes

    def code_lengths(self) -> NDArray[np.int64]:
        return np.repeat(np.arange(1, 17), np.frombuffer(self.counts, np.uint8))


def parse_huffman_tables(payload: bytes) -> dict[int, HuffmanTable]:
    """The tables of one DHT segment, keyed by class plus number (0x11 is AC table 1)."""
    tables = {}
    position = 0
    while position < len(payload):
        key, counts = payload[position], payload[position + 1 : position + 17]
        end = position + 17 + sum(counts)
        if key & 0xEC or end > len(payload) or sum(counts) > 256:
            raise MalformedError("damaged Huffman table: its length or number is impossible")
        if sum(count << (15 - index) for index, count in enumerate(counts)) > 1 << 16:
            raise MalformedError("damaged Huffman table: more codes than its lengths allow")
        tables[key] = HuffmanTable(counts, payload[position + 17 : end])
        position = end
    return tables


def leading_huffman_tables(payload: bytes) -> dict[int, HuffmanTable]:
    """The tables up to the first that cannot be read."""
    tables: dict[int, HuffmanTable] = {}
    with suppress(MalformedError):
        while counts := sum(payload[1:17]):
            tables |= parse_huffman_tables(payload[: 17 + counts])
            payload = payload[17 + counts :]
    return tables


def pack_huffman_tables(tables: Mapping[int, HuffmanTable]) -> bytes:
    return b"".join(bytes([key]) + table.counts + table.symbols for key, table in tables.items())


@cache
def default_huffman_tables() -> Mapping[int, HuffmanTable]:
    """The tables of annex K.3, number 0 for luma and 1 for chroma, as libjpeg writes them."""
    sample = io.BytesIO()
    Image.new("RGB", (1, 1)).save(sample, "JPEG")
    payloads = [s.payload for s in read_segments(sample.getvalue()) if s.marker == DHT]
    return parse_huffman_tables(b"".join(payloads))


def decoding_lookup(tables: Sequence[HuffmanTable]) -> NDArray[np.uint16]:
    """One row per table, with entries length << 8 | symbol, and 0 where no code matches.

    A row is indexed first by the next SHORT_CODE_BITS bits and, if that gives 0, by
    LONG_CODES_AT plus the next 16 bits.
    """
    lookup = np.zeros((len(tables), LONG_CODES_AT + (1 << 16)), np.uint16)
    for row, table in zip(lookup, tables, strict=True):
        lengths = table.code_lengths()
        entries = (lengths << 8 | np.frombuffer(table.symbols, np.uint8)).astype(np.uint16)
        is_short = lengths <= SHORT_CODE_BITS
        short = np.repeat(entries[is_short], 1 << (SHORT_CODE_BITS - lengths[is_short]))
        long = np.repeat(entries[~is_short], 1 << (16 - lengths[~is_short]))
        first_long = LONG_CODES_AT + (len(short) << (16 - SHORT_CODE_BITS))
        row[: len(short)], row[first_long : first_long + len(long)] = short, long
    return lookup


def encoding_lookup(tables: Sequence[HuffmanTable]) -> NDArray[np.int64]:
    """One row per table, indexed by symbol: code << 8 | length, or 0 if it has no code."""
    lookup = np.zeros((len(tables), 256), np.int64)
    for row, table in zip(lookup, tables, strict=True):
        lengths = table.code_lengths()
        widths = 1 << (16 - lengths)
        codes = (np.cumsum(widths) - widths) >> (16 - lengths)
        row[np.frombuffer(table.symbols, np.uint8)] = codes << 8 | lengths
    return lookup
