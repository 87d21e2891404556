import io
import json

import numpy as np
import pytest
from decoder_cases import by_djpeg, by_pillow, encode, psnr
from guided_cases import CBC, KEY, garbled, intact, thumbnail
from PIL import Image
from salvage_cases import camera_file, flipped, overwritten, scan_start, with_mpf_preview

import jpegmend
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.retouch import retouch
from jpegmend.report import decode_block_map


@pytest.mark.parametrize("method", ["auto", "robust", "sca", "guided", "exact"])
def test_an_intact_file_comes_out_byte_for_byte(method):
    restored = jpegmend.restore(intact(), method=method)
    assert (restored.jpeg, restored.report["status"]) == (intact(), "intact")
    assert psnr(restored.pixels, by_pillow(intact())) > 45


@pytest.mark.parametrize("method", ["auto", "robust", "sca", "guided"])
def test_a_repair_is_a_valid_jpeg_that_keeps_its_exif(method):
    data = camera_file()
    restored = jpegmend.restore(garbled(data).data, method=method)
    assert restored.report["status"] == "repaired"
    assert psnr(restored.pixels, by_djpeg(restored.jpeg)) > 35
    assert Image.open(io.BytesIO(restored.jpeg)).getexif()[0x112] == 6
    json.dumps(restored.report)


def test_pixels_away_from_the_estimated_blocks_are_the_original_ones():
    restored = jpegmend.restore(garbled(intact(subsampling=0)).data, thumbnail=thumbnail())
    estimated = decode_block_map(restored.report["estimated_blocks"]).repeat(8, 0).repeat(8, 1)
    errors = np.abs(restored.pixels.astype(int) - by_pillow(intact(subsampling=0))).max(axis=2)
    assert 0 < estimated.mean() < 0.03 and (errors[~estimated] <= 2).mean() > 0.995


@pytest.mark.parametrize("encrypted", [False, True])
def test_the_key_gives_back_the_original(encrypted):
    damaged = garbled(intact())
    data = CBC.encrypt(damaged.data) if encrypted else damaged.data
    restored = jpegmend.restore(data, key=KEY, encrypted=encrypted)
    assert (restored.jpeg, restored.report["status"]) == (intact(), "corrected")
    assert len(restored.report["flips"]) == len(damaged.flips)


def test_what_the_key_cannot_undo_is_estimated():
    damaged = overwritten(garbled(intact()).data, 20480, bytes(1024))
    report = jpegmend.restore(damaged, key=KEY).report
    assert (report["status"], report["method"]) == ("repaired", "exact+guided")
    assert report["flips"] and report["estimated_blocks"]["count"]


def test_a_wrong_key_is_named_and_does_no_harm():
    damaged = garbled(intact()).data
    restored = jpegmend.restore(damaged, key=bytes(16))
    assert "key" in restored.report["message"]
    assert restored.jpeg == jpegmend.restore(damaged, method="guided").jpeg
    with pytest.raises(jpegmend.JpegError, match="key"):
        jpegmend.restore(CBC.encrypt(damaged), key=bytes(16), encrypted=True)


def test_plain_bit_rot_is_corrected_without_a_key():
    data = intact()
    rotten = (flipped(data, at, 3) for at in range(scan_start(data) + 9000, len(data), 997))
    restored = jpegmend.restore(next(one for one in rotten if not decode_robust(one).sound))
    assert restored.jpeg == data


@pytest.mark.parametrize("file_format", ["PNG", "JPEG"])
def test_a_thumbnail_may_be_a_files_bytes(file_format):
    given = encode(Image.fromarray(thumbnail()), file_format)
    assert jpegmend.restore(garbled(intact()).data, thumbnail=given).report["thumbnail"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "magic"}, "unknown method"),
        ({"method": "sca", "refine": True}, "follows guided repair"),
        ({"encrypted": True}, "needs a key"),
        ({"key": b"short"}, "or 32 bytes"),
        ({"thumbnail": b"text"}, "no picture file"),
        ({"thumbnail": np.zeros((4, 4, 3))}, "uint8"),
        ({"max_bytes": 100}, "over the limit"),
        ({"max_pixels": 100}, "limit"),
        ({"max_pixels": 100, "method": "robust"}, "limit"),
    ],
)
def test_wrong_arguments_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        jpegmend.restore(intact(), **options)


@pytest.mark.parametrize(("data", "cause"), [(b"", "empty"), (encode(file_format="PNG"), "PNG")])
def test_check_reports_what_restore_raises(data, cause):
    with pytest.raises(jpegmend.JpegError, match=cause):
        jpegmend.restore(data)
    report = jpegmend.check(data)
    assert report["status"] == "failed" and cause in report["message"]


def test_retouching_changes_the_chosen_blocks_alone_and_keeps_the_trailer():
    data = with_mpf_preview()
    cells = np.zeros((32, 48), bool)
    cells[4:6, 8:10] = True  # one MCU
    retouched = retouch(data, cells, lambda picture: np.full_like(picture, (200, 40, 40)))
    changed = decode_robust(retouched).coefficients != decode_robust(data).coefficients
    assert np.flatnonzero(changed.any(axis=(1, 2))).tolist() == [2 * 24 + 4]
    assert np.abs(by_djpeg(retouched)[36:44, 68:76] - np.array([200, 40, 40])).mean() < 6
    second = Image.open(io.BytesIO(retouched))
    second.seek(1)
    assert second.convert("RGB").size == (192, 128)


def test_refining_changes_only_estimated_blocks():
    damaged = garbled(intact()).data
    plain = jpegmend.restore(damaged, thumbnail=thumbnail())
    refined = jpegmend.restore(damaged, thumbnail=thumbnail(), refine=True)
    frame = decode_robust(damaged).header.frame
    changed = decode_robust(refined.jpeg).coefficients != decode_robust(plain.jpeg).coefficients
    cells = frame.covered_cells(changed.any(axis=2))
    assert cells.any() and not (cells & ~decode_block_map(plain.report["estimated_blocks"])).any()
    truth = by_pillow(intact())
    assert psnr(refined.pixels, truth) > psnr(plain.pixels, truth)
