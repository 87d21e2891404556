"""What the robust decoder makes of damage."""

import re

import numpy as np
import pytest
from decoder_cases import END_OF_IMAGE, by_us, encode, photo, scan_bits, with_scan_bits
from hypothesis import given, settings
from hypothesis import strategies as st

from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.pixels import to_rgb, to_unclamped_rgb
from jpegmend.jpeg.robust import NOT_DECODED, decode_robust

PLAIN = encode()
WITH_RESTARTS = encode(restart_marker_blocks=2)
RESTARTS_AT = [found.start() for found in re.finditer(b"\xff[\xd0-\xd7]", WITH_RESTARTS)]
SUBJECTS = [
    PLAIN,
    WITH_RESTARTS,
    encode(photo(33, 17), subsampling=1, optimize=True, quality=98),
    encode(photo(20, 20).convert("L"), restart_marker_blocks=1),
    encode(photo(17, 9).convert("CMYK")),
]


class PaperDecoder:
    """The paper's rule, one bit at a time, sharing no code with the kernels."""

    def __init__(self, data):
        self.header, self.bits, self.position = parse_header(data), scan_bits(data), 0
        self.tables = [self.codes(table) for table in self.header.coding_tables()]

    @staticmethod
    def codes(table):
        codes, code, symbols = {}, 0, iter(table.symbols)
        for length, count in enumerate(table.counts, 1):
            codes |= {f"{code + index:0{length}b}": next(symbols) for index in range(count)}
            code = 2 * (code + count)
        return codes

    def take(self, count):
        self.position += count
        if self.position > len(self.bits):
            raise LookupError
        return self.bits[self.position - count : self.position]

    def symbol(self, table):
        code = ""
        while len(code) < 16 and code not in table:
            code += self.take(1)
        return table[code]

    def value(self, size):
        bits = self.take(size)
        return size and int(bits, 2) - (0 if bits[0] == "1" else 2**size - 1)

    def block(self, component):
        block = [self.value(self.symbol(self.tables[2 * component]))]
        while len(block) < 64 and (symbol := self.symbol(self.tables[2 * component + 1])):
            block += [0] * (symbol >> 4) + [self.value(symbol & 15)]
        if len(block) > 64:
            raise LookupError
        return block + [0] * (64 - len(block))

    def decode(self):
        frame = self.header.frame
        mcus, starts, resyncs, start, first_try = [], [], [], 0, 0
        while start < len(self.bits) and len(mcus) < frame.mcu_count:
            self.position = start
            try:
                mcus.append([self.block(component) for component in frame.slot_components])
            except LookupError:
                start += 1
                continue
            resyncs += [[len(starts), first_try, start]] * (start != first_try)
            starts.append(start)
            start = first_try = self.position
        blocks = np.array(mcus)
        for component in range(len(frame.components)):
            levels = blocks[:, frame.slots(component), 0]
            levels[:] = levels.cumsum().reshape(levels.shape)
        return blocks, starts, resyncs


def assert_follows_the_paper(data):
    blocks, starts, resyncs = PaperDecoder(data).decode()
    decoded = decode_robust(data)
    missing = len(decoded.coefficients) - len(starts)
    assert decoded.mcu_bit_positions.tolist() == starts + [NOT_DECODED] * missing
    assert decoded.resyncs.tolist() == resyncs
    assert np.array_equal(decoded.coefficients[: len(starts)], blocks)
    return decoded


@pytest.mark.parametrize("data", [SUBJECTS[0], SUBJECTS[2], SUBJECTS[4]], ids=range(3))
def test_coefficients_and_bit_positions_of_an_intact_file(data):
    assert assert_follows_the_paper(data).sound


@pytest.mark.parametrize(
    "fault",
    ["1" * 16, "00" + "11111111001" * 4, "00" + "11111111001" * 3 + "1111111111110101" + "1"],
    ids=["no such code", "64 zeros", "a 65th coefficient"],
)
def test_after_a_fault_the_mcu_is_dropped_and_tried_one_bit_later(fault):
    bits, start = scan_bits(PLAIN), int(decode_robust(PLAIN).mcu_bit_positions[5])
    decoded = assert_follows_the_paper(with_scan_bits(PLAIN, bits[:start] + fault + bits[start:]))
    assert decoded.resyncs[0, :2].tolist() == [5, start]
    assert not decoded.sound


@given(st.floats(0.1, 0.9), st.integers(0, 200), st.binary(max_size=16))
def test_any_garbled_stretch_is_decoded_by_the_papers_rule(place, lost, garbage):
    bits = scan_bits(PLAIN)
    start = int(place * len(bits))
    garbled = bits[:start] + "".join(f"{byte:08b}" for byte in garbage) + bits[start + lost :]
    assert_follows_the_paper(with_scan_bits(PLAIN, garbled))


def test_bit_positions_map_to_file_offsets():
    decoded = decode_robust(WITH_RESTARTS)
    assert b"\xff\0" in WITH_RESTARTS[decoded.scan.start : RESTARTS_AT[-1]]
    offsets = decoded.scan.file_offsets(decoded.mcu_bit_positions[::2])
    assert offsets.tolist() == [decoded.scan.start] + [at + 2 for at in RESTARTS_AT]


@pytest.mark.parametrize("marker", [0x01, 0xC0, 0xC4, 0xD3, 0xD8, 0xD9, 0xDA, 0xE1, 0xFE])
def test_a_stray_marker_does_not_end_the_scan(marker):
    intact = decode_robust(PLAIN)
    at = int(intact.scan.file_offsets(intact.mcu_bit_positions[9])) + 3
    decoded = decode_robust(PLAIN[:at] + bytes([0xFF, marker]) + PLAIN[at + 2 :])
    assert decoded.scan.file_offsets(decoded.scan.strays).tolist() == [at]
    assert (decoded.sound, decoded.scan.end) == (False, len(PLAIN) - 2)
    assert np.array_equal(decoded.coefficients[:9], intact.coefficients[:9])
    late_detail = intact.coefficients[-4, :, 1:]
    assert any(np.array_equal(mcu[:, 1:], late_detail) for mcu in decoded.coefficients)


@pytest.mark.parametrize(
    ("start", "end", "replacement", "lost"),
    [
        (RESTARTS_AT[2] + 4, RESTARTS_AT[3] - 2, b"", [6, 7]),
        (RESTARTS_AT[2] + 2, RESTARTS_AT[3], bytes(100), [6, 7]),
        (RESTARTS_AT[2] + 4, RESTARTS_AT[5] - 2, b"", [6, 7, 8, 9, 10, 11]),
        (RESTARTS_AT[3], RESTARTS_AT[3] + 2, b"\x12\x34", [8, 9]),
        (RESTARTS_AT[3], RESTARTS_AT[3] + 2, b"\xff\xd6", []),
        (RESTARTS_AT[2] + 9, RESTARTS_AT[2] + 11, b"\xff\xd6", [6, 7]),
    ],
    ids=["too few", "too many", "two lost", "one garbled", "a wrong number", "a false one"],
)
def test_restart_markers_confine_damage(start, end, replacement, lost):
    decoded = decode_robust(WITH_RESTARTS[:start] + replacement + WITH_RESTARTS[end:])
    wrong = (decoded.coefficients != decode_robust(WITH_RESTARTS).coefficients).any(axis=(1, 2))
    assert set(np.flatnonzero(wrong)) <= set(lost)
    assert not decoded.sound


def test_a_cut_file_keeps_its_whole_mcus_and_is_grey_after_them():
    intact = decode_robust(PLAIN)
    cut = PLAIN[: int(intact.scan.file_offsets(intact.mcu_bit_positions[12])) + 2]
    decoded = decode_robust(cut)
    assert np.array_equal(decoded.coefficients[:12], intact.coefficients[:12])
    assert (decoded.mcu_bit_positions[12:] == NOT_DECODED).all()
    assert (by_us(cut)[33:] == 128).all()


@pytest.mark.parametrize("data", [PLAIN, WITH_RESTARTS], ids=["plain", "restarts"])
@pytest.mark.parametrize(
    "ending",
    [
        b"\xff\xff" + END_OF_IMAGE,
        bytes(40) + END_OF_IMAGE,
        b"\xff\xfe\0\3!" + END_OF_IMAGE,
        END_OF_IMAGE + bytes(999),
        END_OF_IMAGE + SUBJECTS[3],
        END_OF_IMAGE + np.random.default_rng(0).bytes(200_000),
    ],
    ids=["fill bytes", "zeros", "a comment", "padding", "a second image", "a film"],
)
def test_what_cameras_put_after_a_scan_is_no_damage(data, ending):
    decoded = decode_robust(data[:-2] + ending)
    assert decoded.sound
    assert np.array_equal(decoded.coefficients, decode_robust(data).coefficients)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"hello", "not a JPEG"),
        (encode(file_format="PNG"), "PNG"),
        (PLAIN[:100], "ends inside its header"),
        (encode(progressive=True), "progressive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_input_gets_one_line(data, cause):
    with pytest.raises(JpegError, match=f"^[^\n]*{cause}[^\n]*$"):
        decode_robust(data)


FILLERS = st.one_of(
    st.binary(max_size=8),
    st.integers(0xC0, 0xDF).map(lambda marker: bytes([0xFF, marker])),
    st.sampled_from([b"\0" * 300, b"\xff" * 300, b"\xff\0" * 150, b"\xff\xd0" * 50]),
)


@settings(max_examples=400)
@given(
    st.sampled_from(SUBJECTS),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 300), FILLERS), min_size=1, max_size=4),
    st.booleans(),
)
def test_a_mutated_scan_always_gives_a_picture(data, edits, cut):
    header = parse_header(data)
    for place, length, filler in edits:
        at = header.scan_start + int(place * (len(data) - header.scan_start))
        data = data[:at] + filler + data[at + length :]
    assert_decodes_within_bounds(data[:at] if cut else data, header)


@settings(max_examples=400)
@given(st.sampled_from(SUBJECTS), st.randoms(use_true_random=False))
def test_a_mutated_header_gives_a_picture_or_a_clear_error(data, random):
    mutated = bytearray(data)
    for segment in random.choices(parse_header(data).segments[1:], k=2):
        at = random.randrange(segment.start + 4, min(segment.end, segment.start + 40))
        mutated[at] ^= 1 << random.randrange(8)
    try:
        header = parse_header(bytes(mutated))
        header.require_single_scan()
        header.coding_tables()
    except JpegError as error:
        assert "\n" not in str(error)
    else:
        if header.frame.mcu_count < 2000:
            assert_decodes_within_bounds(bytes(mutated), header)


def assert_decodes_within_bounds(data, header):
    """The kernels check every index in the tests."""
    decoded, frame = decode_robust(data), header.frame
    assert decoded.coefficients.shape == (frame.mcu_count, frame.blocks_per_mcu, 64)
    assert (decoded.mcu_bit_positions < decoded.scan.bit_count).all()
    assert (decoded.resyncs[:, 1] < decoded.resyncs[:, 2]).all()
    assert to_rgb(header, decoded.coefficients).shape == (frame.height, frame.width, 3)
    assert np.isfinite(to_unclamped_rgb(header, decoded.coefficients)).all()
