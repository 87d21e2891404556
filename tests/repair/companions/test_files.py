import numpy as np
import pytest
from companion_cases import TIME, copy_of, cut, faults, guided, in_raw_file, original, picture, tags
from companion_fuzzing import run_case
from decoder_cases import encode

from jpegmend import JpegError
from jpegmend.repair.companions import files
from jpegmend.repair.companions.files import CaptureTime, may_be_picture, read_copy, read_time

HEIC = b"\0\0\0\x18ftypheic\0\0\0\0mif1heic" + bytes(99)


@pytest.mark.parametrize("file_format", ["JPEG", "PNG", "WEBP", "TIFF"])
def test_the_picture_and_its_time_are_read(file_format):
    data = encode(picture(), file_format, exif=tags(), quality=95)
    copy = read_copy(data)
    assert may_be_picture(data[:32]) and copy.taken == CaptureTime(TIME)
    assert np.abs(copy.pixels.astype(int) - np.asarray(picture())).mean() < 3
    assert read_copy(data, 120).pixels.shape == (90, 120, 3)


def test_a_raw_file_gives_its_largest_preview_and_its_time():
    data = in_raw_file(copy_of(scale=0.2) + copy_of(scale=0.5) + copy_of(scale=0.3))
    assert read_copy(data).pixels.shape == (180, 240, 3)
    assert read_time(data[:200]) == read_copy(data).taken == CaptureTime(TIME)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"text", "no picture file"),
        (in_raw_file(b""), "no preview"),
        (original()[:5000], "decoded"),
    ],
    ids=["text", "raw", "cut"],
)
def test_a_file_without_a_picture_is_refused_with_the_cause(data, cause):
    with pytest.raises(JpegError, match=cause):
        read_copy(data)


def test_the_message_names_the_decoder_that_heic_needs(monkeypatch):
    monkeypatch.setattr(files, "_has_heic_decoder", lambda: False)
    assert "pi-heif" in faults(guided(cut(original()), HEIC))["companion-refused"]


@pytest.mark.parametrize(
    ("one", "other", "differs"), [("12", "", False), ("126", "13", False), ("12", "45", True)]
)
def test_fractions_of_a_second_tell_a_burst_apart(one, other, differs):
    assert CaptureTime(TIME, one).differs_from(CaptureTime(TIME, other)) == differs


def test_a_short_fuzzing_run():
    assert {run_case(number) for number in range(24)} >= {"used", "refused"}
