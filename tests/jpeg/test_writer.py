import numpy as np
import pytest
from decoder_cases import by_djpeg, by_us, cjpeg, encode, libjpeg, photo
from hypothesis import given
from hypothesis import strategies as st

from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.robust import decode_robust
from jpegmend.jpeg.writer import write_jpeg


def rewritten(data):
    decoded = decode_robust(data)
    return write_jpeg(decoded.header, decoded.coefficients)


@pytest.mark.parametrize(
    "options",
    [
        "-sample 2x2",
        "-sample 4x2 -restart 1B",
        "-sample 2x2,2x1,1x2 -restart 2",
        "-sample 1x1 -quality 100 -optimize",
        "-quality 2",
        "-grayscale -sample 2x2",
        "-rgb",
    ],
)
def test_a_file_of_libjpeg_comes_back_byte_for_byte(options):
    data = cjpeg(photo(101, 75), *options.split())
    assert rewritten(data) == data


def test_metadata_stays():
    data = encode(exif=b"Exif\0\0II*\0", icc_profile=bytes(70_000), comment="x", xmp=b"<x/>")
    assert rewritten(data) == data


@given(st.integers(0, 999), st.sampled_from([0.0, 0.03, 1.0]), st.booleans(), st.integers(0, 3))
def test_any_coefficients_come_back_also_where_the_tables_lack_codes(seed, share, optimise, every):
    header = parse_header(encode(photo(40, 24), optimize=optimise, restart_marker_blocks=every))
    rng = np.random.default_rng(seed)
    shape = (header.frame.mcu_count, header.frame.blocks_per_mcu, 64)
    values = rng.integers(-1023, 1024, shape) >> rng.integers(0, 10, shape)
    coefficients = (values * (rng.random(shape) < share)).astype(np.int16)
    written = write_jpeg(header, coefficients)
    decoded = decode_robust(written)
    assert decoded.sound
    assert np.array_equal(decoded.coefficients, coefficients)
    assert libjpeg("jpegtran", written) == libjpeg("jpegtran", rewritten(written))


def test_values_that_no_code_can_hold_are_limited():
    header = parse_header(encode(photo(16, 8).convert("L")))
    coefficients = np.array([[[32767] * 64], [[-32768] * 64]], np.int16)
    decoded = decode_robust(write_jpeg(header, coefficients))
    assert decoded.coefficients[:, 0].tolist() == [[1023] * 64, [-1024] + [-1023] * 63]


@pytest.mark.parametrize("quality", ["80", "2"], ids=["8-bit steps", "16-bit steps"])
def test_a_progressive_header_gives_a_sequential_file(quality):
    sequential = cjpeg(photo(), "-quality", quality)
    header = parse_header(libjpeg("jpegtran", sequential, "-progressive"))
    written = write_jpeg(header, decode_robust(sequential).coefficients)
    assert np.array_equal(by_djpeg(written), by_djpeg(sequential))
    assert np.array_equal(by_us(written), by_us(sequential))


def test_tables_that_motion_jpeg_leaves_out_are_written():
    data = encode()
    bare = data[: data.index(b"\xff\xc4")] + data[data.index(b"\xff\xda") :]
    assert not parse_header(rewritten(bare)).lacks_huffman_tables
    assert np.array_equal(by_djpeg(rewritten(bare)), by_djpeg(data))
