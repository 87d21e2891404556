import pytest
from decoder_cases import by_djpeg
from salvage_cases import (
    camera_file,
    one_scan_per_component,
    overwritten,
    scan_start,
    scene,
    segment,
    with_mpf_preview,
)

import jpegmend
from jpegmend.jpeg.markers import SOS


def with_stray(data, stray):
    at = segment(data, SOS).start
    return data[:at] + stray + data[at:]


IRREGULAR = {
    "parameters": lambda data: overwritten(data, scan_start(data) - 3, b"\1\0\x11"),
    "zeros": lambda data: with_stray(data, bytes(200)),
    "text": lambda data: with_stray(data, b"abc"),
    "fill bytes": lambda data: with_stray(data, b"\xff\xff"),
}


@pytest.mark.parametrize("make", [camera_file, with_mpf_preview])
@pytest.mark.parametrize("kind", IRREGULAR)
def test_only_strict_reports_and_rewrites_what_libjpeg_forgives(kind, make):
    data = make()
    irregular = IRREGULAR[kind](data)
    assert jpegmend.check(irregular)["status"] == "intact"
    assert jpegmend.restore(irregular).jpeg == irregular
    assert (jpegmend.restore(irregular).pixels == jpegmend.restore(data).pixels).all()
    assert jpegmend.check(irregular, strict=True)["status"] == "damaged"
    restored = jpegmend.restore(irregular, strict=True)
    assert restored.report["status"] == "corrected"
    assert restored.jpeg[-5000:] == data[-5000:]
    assert len(restored.jpeg) == len(data)
    assert (by_djpeg(restored.jpeg) == by_djpeg(data)).all()
    assert jpegmend.check(restored.jpeg, strict=True)["status"] == "intact"


def test_every_scan_and_the_end_are_tidied():
    data = one_scan_per_component(scene())
    assert jpegmend.restore(data.replace(b"\0\0\x3f\0", bytes(4)), strict=True).jpeg == data
    data = camera_file()
    assert jpegmend.restore(data[:-2] + bytes(7) + data[-2:], strict=True).jpeg == data


@pytest.mark.parametrize("progressive", [False, True])
def test_a_regular_file_stays_as_it_is(progressive):
    data = camera_file(progressive=progressive) + b"trailer"
    restored = jpegmend.restore(data, strict=True)
    assert (restored.jpeg == data, restored.report["status"]) == (True, "intact")


def test_a_repaired_file_is_tidied_too():
    cut = IRREGULAR["parameters"](camera_file())[:-500]
    assert segment(jpegmend.restore(cut, strict=True).jpeg, SOS).payload.endswith(b"\0\x3f\0")
