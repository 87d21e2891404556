import io
import json

import numpy as np
import pytest
from decoder_cases import by_djpeg, by_pillow, cjpeg, encode, psnr
from PIL import Image
from salvage_cases import (
    DATE,
    camera_file,
    check,
    exif_segment,
    noise,
    one_scan_per_component,
    overwritten,
    repair,
    scan_start,
    scene,
    segment,
    share_kept,
    small,
    with_mpf_preview,
)

import jpegmend
from jpegmend.jpeg import markers
from jpegmend.jpeg.errors import LimitError, MalformedError, UnsupportedError
from jpegmend.repair.examination import best_preview
from jpegmend.repair.faults import Fault
from jpegmend.repair.picture import CodedPicture
from jpegmend.repair.solution import Damage
from jpegmend.report import decode_block_map

VIDEO = b"\0\0\0\x18ftypmp42" + noise(20_000)


def with_size(data, width, height):
    frame = next(s for s in markers.read_segments(data) if s.marker in (0xC0, 0xC2))
    return overwritten(data, frame.start + 5, height.to_bytes(2) + width.to_bytes(2))


ORDINARY = {
    "camera": camera_file,
    "restart markers": lambda: camera_file(restart_marker_blocks=3),
    "progressive": lambda: camera_file(progressive=True),
    "multi-scan": lambda: one_scan_per_component(scene()),
    "grey": lambda: encode(scene().convert("L")),
    "CMYK": lambda: encode(scene().convert("CMYK")),
    "RGB": lambda: encode(scene(), keep_rgb=True),
    "16-bit steps": lambda: cjpeg(scene(), "-quality", "26", "-dct", "float"),
    "uneven steps": lambda: encode(scene(), quality="web_low"),
    "flat": lambda: encode(Image.new("RGB", (640, 480), "white"), optimize=True),
    "older picture data after its end": lambda: (
        encode(scene()) + encode(scene(), quality=97)[9000:]
    ),
    "MPF": with_mpf_preview,
    "MPF index without images": lambda: with_mpf_preview().partition(b"\xff\xd9")[0] + b"\xff\xd9",
    "video": lambda: camera_file() + VIDEO,
    "padding": lambda: camera_file() + bytes(5000),
    "twice": lambda: camera_file() * 2,
    "scan parameters of 0": lambda: overwritten(d := camera_file(), scan_start(d) - 2, b"\0"),
    "stale Exif size": lambda: b"\xff\xd8" + exif_segment((4000, 3000)) + encode(scene())[2:],
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_files_come_out_byte_for_byte(kind):
    data = ORDINARY[kind]()
    repaired = repair(data)
    assert repaired.report["status"] == check(data)["status"] == "intact"
    assert repaired.jpeg == data


def test_a_missing_end_marker_loses_nothing():
    data = camera_file()
    repaired = repair(data[:-2])
    assert repaired.jpeg == data
    assert repaired.report["status"] == "corrected"
    assert check(data[:-2])["message"] == "the end marker is missing"


@pytest.mark.parametrize("tail", [b"", bytes(9000), b"\xff" * 9000], ids=["", "0", "ff"])
def test_a_cut_file_keeps_its_top_and_is_filled_from_the_preview(tail):
    data = camera_file()
    cut = data[: len(data) * 6 // 10] + tail
    repaired, unguided = repair(cut), repair(cut, thumbnail=False)
    report = json.loads(json.dumps(repaired.report))
    assert (report["status"], report["thumbnail"]) == ("partial", "Exif thumbnail")
    assert "cut off" in report["message"]
    ours, truth = by_djpeg(repaired.jpeg), by_pillow(data)
    kept = 8 * decode_block_map(report["estimated_blocks"]).any(axis=1).argmax() - 1
    assert kept > 100
    assert np.array_equal(ours[:kept], truth[:kept])
    assert psnr(ours, truth) > psnr(by_djpeg(unguided.jpeg), truth) + 5
    assert unguided.report["thumbnail"] is None


def test_the_largest_preview_guides_and_its_index_stays_true():
    data = with_mpf_preview()
    repaired = repair(data[:9000] + data[10_000:])
    assert repaired.report["thumbnail"] == "MPF preview"
    ours, theirs = (Image.open(io.BytesIO(jpeg)) for jpeg in (repaired.jpeg, data))
    for image in (ours, theirs):
        image.seek(1)
    assert ours.tobytes() == theirs.tobytes()


def test_an_announced_trailer_survives_the_loss_of_the_end_marker():
    xmp = markers.pack_segment(markers.APP1, b"http://ns.adobe.com/xap/1.0/\0MotionPhoto")
    data = b"\xff\xd8" + xmp + encode(scene())[2:]
    repaired = repair(overwritten(data, len(data) - 300, noise(300)) + VIDEO)
    assert repaired.jpeg.endswith(b"\xff\xd9" + VIDEO)
    assert share_kept(repaired, data) > 0.95


@pytest.mark.parametrize("length", [1000, 4000])
@pytest.mark.parametrize("make", [camera_file, with_mpf_preview])
def test_the_beginning_of_another_photo_inside_the_scan_is_only_damage(make, length):
    data, foreign = make(), camera_file(scene("coffee"))[:length]
    repaired = repair(data[:12_000] + foreign + data[12_000:])
    assert share_kept(repaired, data) > 0.9
    assert repaired.jpeg.endswith(data[data.index(b"\xff\xd9", scan_start(data)) :])


def test_half_a_further_image_is_damage():
    data = with_mpf_preview()[:-500]
    assert "cut off" in check(data)["message"]
    assert check(repair(data).jpeg)["status"] == "intact"


def test_a_damaged_thumbnail_is_repaired_in_its_place_and_still_guides():
    data = camera_file()
    exif = segment(data, markers.APP1)
    damaged = overwritten(data, exif.end - 600, b"\xff" * 40)
    assert check(damaged)["message"] == "the Exif thumbnail is damaged"
    repaired = repair(damaged)
    assert repaired.jpeg[exif.end :] == data[exif.end :]
    assert psnr(best_preview(repaired.jpeg), best_preview(data)) > 17
    assert check(repaired.jpeg)["status"] == "intact"
    assert repair(damaged[:20_000]).report["thumbnail"] == "Exif thumbnail"


@pytest.mark.parametrize("beyond_exif", [0, 300, 603])
def test_a_lone_preview_is_saved_and_reported_as_that(beyond_exif):
    data = camera_file()
    left = data[: segment(data, markers.APP1).end + beyond_exif]
    repaired = repair(left)
    assert repaired.report["status"] == "partial"
    assert "only a preview survives" in repaired.report["message"]
    assert np.array_equal(by_djpeg(repaired.jpeg), by_pillow(small(scene())))
    assert DATE in repaired.jpeg
    assert check(left)["status"] == "damaged"


def test_the_best_preview_has_no_black_bars():
    boxed = Image.new("RGB", (96, 96))
    boxed.paste(scene().resize((96, 64)), (0, 16))
    data = b"\xff\xd8" + exif_segment(scene().size, small(boxed)) + encode(scene())[2:]
    assert psnr(best_preview(data), np.asarray(scene().resize((96, 64)))) > 24
    assert best_preview(encode(scene())) is None


@pytest.mark.parametrize(
    ("make", "error", "cause"),
    [
        (lambda: b"", MalformedError, "empty"),
        (lambda: noise(50_000), MalformedError, "not a JPEG"),
        (lambda: encode(file_format="PNG"), UnsupportedError, "PNG"),
        (lambda: b"\0\0\0\x18ftypheic" + camera_file(), UnsupportedError, "HEIC"),
        (lambda: cjpeg(scene(), "-arithmetic"), UnsupportedError, "arithmetic"),
        (lambda: noise(99) + cjpeg(scene(), "-arithmetic"), UnsupportedError, "arithmetic"),
    ],
)
def test_what_cannot_be_restored_is_named(make, error, cause):
    for action in (repair, check):
        with pytest.raises(error, match=cause):
            action(make())


def test_the_pixel_limit_holds():
    with pytest.raises(LimitError, match="384×256"):
        repair(camera_file(), max_pixels=384 * 256 - 1)


@pytest.mark.parametrize("progressive", [False, True])
def test_a_tiny_file_never_makes_a_huge_picture(progressive):
    claiming = with_size(encode(scene(), progressive=progressive), 15_000, 15_000)
    with pytest.raises(LimitError, match="far too short"):
        repair(claiming)
    assert check(claiming)["status"] == "damaged"
    with_preview = with_size(camera_file(progressive=progressive)[:5000], 15_000, 15_000)
    assert repair(with_preview).report["width"] == 96


def test_the_first_rows_of_a_huge_picture_are_saved():
    data = encode(scene())
    repaired = repair(with_size(data, 384, 65_000)[:-3000])
    assert repaired.report["status"] == "partial"
    ours = by_djpeg(repaired.jpeg)
    assert len(ours) > 160
    assert np.array_equal(ours[:-17], by_pillow(data)[: len(ours) - 17])


def test_every_valid_format_is_kept_or_named(shared_data):
    for path in (shared_data / "format").rglob("*.jpg"):
        data = path.read_bytes()
        kind = f"{path.parent.name} {path.name}"
        if any(word in kind for word in ("ari", "lossless", "x12_", "monkey12")):
            with pytest.raises(UnsupportedError, match=r"arithmetic|lossless|12-bit"):
                repair(data)
        elif "dnl" in kind:  # valid, but libjpeg cannot read a height that is left open
            assert by_djpeg(repair(data).jpeg).shape[:2] == (32, 32), kind
        else:
            assert repair(data).jpeg == data, kind


def test_a_scan_in_doubt_is_left_as_it_is_unless_a_key_settles_it(monkeypatch):
    doubt = Fault("step-doubt", "the level steps at line 64", doubtful=True)
    monkeypatch.setattr(CodedPicture, "damage", lambda _: Damage([], True, [doubt]))
    data = camera_file()
    jpeg, report, _ = repair(data)
    assert (jpeg == data, report["status"], report["confidence"]) == (True, "intact", "doubtful")
    assert report["message"] == "no damage found, but the level steps at line 64"
    assert jpegmend.restore(data, key=bytes(16)).report["confidence"] == "sure"
