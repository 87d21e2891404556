"""Intact files must look as libjpeg-turbo shows them."""

import numpy as np
import pytest
from decoder_cases import by_djpeg, by_pillow, by_us, cjpeg, encode, photo, psnr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.fft import idctn

from jpegmend.jpeg.errors import UnsupportedError
from jpegmend.jpeg.frame import ZIGZAG
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.pixels import to_components, to_plane, to_rgb, to_unclamped_rgb
from jpegmend.jpeg.robust import decode_robust

CLOSE = 45  # dB, over RGB
LUMA_SAMPLINGS = [f"{h}x{v}" for h in range(1, 5) for v in range(1, 5) if h * v <= 8]
MIXED_SAMPLINGS = ["2x2,2x1,1x2", "1x1,2x2,1x1", "2x1,2x1,2x1", "4x1,2x1,1x1", "1x4,1x2,1x2"]
SAMPLINGS = LUMA_SAMPLINGS + MIXED_SAMPLINGS


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("restart", ["0", "1", "3B"])
def test_every_sampling_and_restart_interval(sampling, restart):
    data = cjpeg(photo(101, 75), "-sample", sampling, "-restart", restart)
    assert decode_robust(data).sound
    assert psnr(by_us(data), by_djpeg(data)) >= CLOSE


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from(SAMPLINGS))
def test_any_size_is_right_up_to_its_edges(width, height, sampling):
    data = cjpeg(photo(width, height), "-sample", sampling, "-quality", "90")
    ours, theirs = by_us(data), by_djpeg(data)
    assert ours.shape == theirs.shape
    assert np.abs(ours.astype(int) - theirs).max() <= 4


@pytest.mark.parametrize(
    "options",
    ["-grayscale", "-grayscale -sample 2x2", "-rgb", "-optimize", "-quality 100", "-quality 2"],
)
def test_colour_spaces_and_tables(options):
    data = cjpeg(photo(), *options.split())
    assert psnr(by_us(data), by_djpeg(data)) >= CLOSE


@pytest.mark.parametrize("transform", [0, 2], ids=["cmyk", "ycck"])
def test_four_components(transform):
    inks = photo().convert("CMYK")
    inks.paste((10, 60, 90, 130), (20, 10, 70, 50))
    data = bytearray(encode(inks))
    data[data.index(b"Adobe") + 11] = transform
    assert psnr(by_us(bytes(data)), by_pillow(data)) >= CLOSE


@pytest.mark.parametrize("last", [0, 1, 9, 63])
def test_samples_are_the_rounded_inverse_dct(last):
    header = parse_header(encode(photo(8 * 70, 16).convert("L"), quality=90))
    coefficients = np.zeros((140, 1, 64), np.int16)
    used = coefficients[..., : last + 1]
    used[:] = np.random.default_rng(last).integers(-40, 40, used.shape)
    natural = np.empty((2, 70, 64))
    natural[..., ZIGZAG] = coefficients.reshape(2, 70, 64) * header.quantisation[0]
    blocks = idctn(natural.reshape(2, 70, 8, 8), axes=(2, 3), norm="ortho") + 128
    exact = blocks.swapaxes(1, 2).reshape(16, -1)
    assert np.abs(to_plane(header, coefficients, 0) - exact.clip(0, 255)).max() < 0.502
    assert np.abs(to_unclamped_rgb(header, coefficients) - exact).max() < 0.502


def test_flat_blocks_are_rounded_as_libjpeg_does():
    levels = np.arange(256, dtype=np.uint8).reshape(16, 16).repeat(8, axis=0).repeat(8, axis=1)
    data = encode(Image.fromarray(levels), qtables=[[12] * 64])  # every other level is a tie
    assert np.array_equal(by_us(data), by_pillow(data))


def test_unclamped_pixels_keep_a_level_error_and_clamped_ones_saturate():
    decoded = decode_robust(encode(photo(90, 60)))
    header, shifted = decoded.header, decoded.coefficients.copy()
    shifted[:, :4, 0] += 8 * 500 // header.quantisation[0, 0]
    gain = to_unclamped_rgb(header, shifted) - to_unclamped_rgb(header, decoded.coefficients)
    assert gain.shape == (3, 64, 96)
    assert np.abs(gain - 500).max() <= 1.01
    assert to_rgb(header, shifted).max(axis=2).min() == 255


def test_components_are_those_of_libjpeg():
    ours = to_components(np.asarray(photo()), "ycbcr").transpose(1, 2, 0)
    assert np.abs(ours - np.asarray(photo().convert("YCbCr"))).max() < 1.1


def test_camera_files(shared_data):
    paths = sorted((shared_data / "camera").glob("*.jpg"))
    assert len(paths) == 16
    for path in paths:
        data = path.read_bytes()
        decoded = decode_robust(data)
        assert decoded.sound, path.name
        ours = to_rgb(decoded.header, decoded.coefficients)
        assert psnr(ours, by_pillow(data)) >= CLOSE, path.name


def test_every_process_is_decoded_or_named_as_unsupported(shared_data):
    decoded = 0
    for path in sorted((shared_data / "format").rglob("*.jpg")):
        sequential = path.parent.name in ("baseline", "extended_huffman") and "x8_" in path.name
        one_scan = path.read_bytes().count(b"\xff\xda") == 1
        if (sequential and one_scan) or path.stem in ("testorig", "testimgint"):
            # libjpeg refuses a height that comes after the scan, so its twin stands in.
            twin = path.with_name(path.name.replace("dnl", "grayscale"))
            assert decode_robust(path.read_bytes()).sound, path
            assert psnr(by_us(path.read_bytes()), by_pillow(twin.read_bytes())) >= CLOSE, path
            decoded += 1
        else:
            causes = "progressive|multi-scan|arithmetic|lossless|12-bit"
            with pytest.raises(UnsupportedError, match=causes):
                decode_robust(path.read_bytes())
    assert decoded == 66
