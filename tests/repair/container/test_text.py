import base64
import codecs

import pytest
from decoder_cases import by_djpeg, by_pillow, encode, psnr
from salvage_cases import DATE, camera_file, check, repair, scene

from jpegmend.jpeg.errors import MalformedError, UnsupportedError
from jpegmend.jpeg.header import parse_header


def as_windows_reads(data):
    return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in data)


def as_utf8(data):
    return data.decode("latin-1").encode()


SPELLINGS = {
    "UTF-8": as_utf8,
    "twice": lambda data: as_utf8(as_utf8(data)),
    "Windows": lambda data: codecs.BOM_UTF8 + as_windows_reads(data).encode(),
    "UTF-16": lambda data: as_windows_reads(data).encode("utf-16"),
    "Mac": lambda data: data.decode("mac_roman").encode(),
    "UTF-8 with line ends": lambda data: as_utf8(data).replace(b"\n", b"\r\n"),
    "base64": base64.b64encode,
    "in lines": lambda data: base64.encodebytes(data).replace(b"\n", b"\r\n"),
    "for URLs": lambda data: base64.urlsafe_b64encode(data).rstrip(b"="),
    "data URL": lambda data: b'"data:image/jpeg;base64,' + base64.b64encode(data) + b'"\n',
    "mail": lambda data: b"Content-Type: image/jpeg\n\n" + base64.encodebytes(data) + b"--end--\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_is_undone_exactly(spelling):
    data = camera_file()
    for original in (data, data + b"1", data + b"12"):
        repaired = repair(SPELLINGS[spelling](original))
        assert (repaired.jpeg == original, repaired.report["status"]) == (True, "corrected")
    assert check(SPELLINGS[spelling](data))["status"] == "damaged"


def test_text_that_is_cut_off_gives_what_it_holds():
    data = camera_file()
    assert repair(base64.b64encode(data)[:24_001]).jpeg == repair(data[:18_000]).jpeg


def test_text_that_has_lost_its_bytes_is_named():
    with pytest.raises(MalformedError, match="lost for good"):
        repair(camera_file().decode("utf-8", "replace").encode())


@pytest.mark.parametrize(
    ("size", "options"),
    [
        ((256, 288), {}),  # 0x100 and 0x120
        ((288, 256), {"optimize": True, "quality": 50}),  # steps of 32
        ((256, 256), {"restart_marker_blocks": 32}),
    ],
)
def test_zeros_that_became_spaces_are_put_back(size, options):
    data = camera_file(scene("coffee", size), **options)
    repaired = repair(data.replace(b"\0", b" "))
    assert parse_header(repaired.jpeg).frame == parse_header(data).frame
    assert psnr(by_djpeg(repaired.jpeg), by_pillow(data)) > 35
    assert (repaired.report["status"], repaired.report["confidence"]) == ("repaired", "doubtful")
    assert DATE + b"\0" in repaired.jpeg
    assert "into a space" in check(data.replace(b"\0", b" "))["message"]


def test_spaces_in_a_progressive_file_are_named():
    with pytest.raises(UnsupportedError, match="into a space"):
        repair(encode(scene(), progressive=True).replace(b"\0", b" "))
