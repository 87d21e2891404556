"""A person's edits, on sequential and progressive files."""

import hashlib
import io
import json
from functools import cache

import numpy as np
import pytest
from decoder_cases import by_djpeg, by_pillow, encode, libjpeg, psnr
from guided_cases import KEY, garbled, intact, thumbnail, with_one_flip
from PIL import Image
from salvage_cases import (
    DATE,
    camera_file,
    noise,
    one_scan_per_component,
    overwritten,
    scene,
)

import jpegmend
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.robust import decode_robust
from jpegmend.jpeg.scans import find_scans
from jpegmend.jpeg.writer import write_jpeg
from jpegmend.repair.edits import EditError, load_edits, parse_edits
from jpegmend.repair.examination import Options
from jpegmend.repair.photo import PhotoReading
from jpegmend.repair.place.progressive import progression
from jpegmend.repair.place.sequential import single_scan

KINDS = {
    "sequential": intact,
    "restart markers": lambda: intact(restart_marker_rows=10),
    "progressive": lambda: intact(progressive=True),
    "several scans": cache(lambda: one_scan_per_component(scene("coffee", (640, 480)))),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def document(*edits):
    return {"format": 1, "edits": list(edits)}


def edited(data, *edits, **options):
    return jpegmend.restore(data, edits=document(*edits), **options)


def byte_in(data, share, scan=0):
    coded = find_scans(data, parse_header(data).frame, 2, len(data)).usable[scan]
    return coded.start + int(share * (coded.end - coded.start))


def run_at(restored, byte):
    [run] = [run for run in restored.report["runs"] if run["bytes"][0] <= byte < run["bytes"][1]]
    return run


def holed(kind, share=0.45):
    data = KINDS[kind]()
    return overwritten(data, byte_in(data, share), bytes(200)), byte_in(data, share) + 400


def blocks(jpeg):
    return decode_robust(libjpeg("jpegtran", jpeg)).coefficients


@each_kind
def test_a_split_in_sound_data_begins_a_run_that_finds_its_own_place(kind):
    data = KINDS[kind]()
    restored = edited(data, {"op": "split", "byte": (at := byte_in(data, 0.5))})
    assert abs(run_at(restored, at + 200)["bytes"][0] - at) < 200
    assert psnr(restored.pixels, by_pillow(data)) > 45
    assert "edited" in [fault["code"] for fault in restored.report["faults"]]


def test_a_split_undoes_a_step_that_is_too_faint_to_be_found():
    decoded = decode_robust(intact())
    decoded.coefficients[1130:, :4, 0] += 12
    stepped = write_jpeg(decoded.header, decoded.coefficients)
    assert jpegmend.restore(stepped).jpeg == stepped
    again = decode_robust(stepped)
    at = int(again.scan.file_offsets(again.mcu_bit_positions[1130])) + 1
    after = edited(stepped, {"op": "split", "byte": at})
    assert (
        psnr(after.pixels, by_pillow(intact())) > psnr(by_pillow(stepped), by_pillow(intact())) + 6
    )


@each_kind
def test_dropped_bytes_are_in_no_run_and_the_rest_stays(kind):
    data = KINDS[kind]()
    start, end = byte_in(data, 0.4), byte_in(data, 0.45)
    restored = edited(data, {"op": "drop", "bytes": [start, end]})
    assert all(
        b <= start + 1 or end - 1 <= a for a, b in (r["bytes"] for r in restored.report["runs"])
    )
    assert restored.report["estimated_blocks"]["count"] > 0
    assert psnr(restored.pixels[-150:], by_pillow(data)[-150:]) > 38


@each_kind
def test_a_level_edit_sets_its_runs_levels(kind):
    damaged, byte = holed(kind)
    before = jpegmend.restore(damaged)
    run = run_at(before, byte)
    levels = [run["levels"][0] - 15, *run["levels"][1:]]
    after = edited(damaged, {"op": "level", "byte": byte, "levels": levels})
    assert run_at(after, byte)["levels"] == pytest.approx(levels, abs=0.4)
    change = after.pixels.astype(int) - before.pixels
    row = (run["mcu"] + run["mcus"] // 2) * 480 // (4800 if kind == "several scans" else 1200)
    assert np.median(change[row]) == pytest.approx(-15, abs=1) and not change[:100].any()


def test_the_first_run_can_be_levelled_too():
    after = edited(intact(), {"op": "level", "byte": 5000, "levels": [10, 0, 0]})
    assert np.median(after.pixels.astype(int) - by_pillow(intact())) == 10


@pytest.mark.parametrize("by", [0, 3, -2, -40])
@pytest.mark.parametrize("kind", ["sequential", "progressive", "several scans"])
def test_a_place_edit_moves_its_whole_run(kind, by):
    damaged, byte = holed(kind)
    before = jpegmend.restore(damaged)
    run = run_at(before, byte)
    after = edited(damaged, {"op": "place", "byte": run["bytes"][0], "mcu": run["mcu"] + by})
    moved = run_at(after, byte)
    assert abs(moved["mcu"] - run["mcu"] - by) <= 3 and moved["mcus"] >= run["mcus"] - abs(by) - 4
    assert np.array_equal(after.pixels, before.pixels) == (by == 0)


def test_a_place_edit_moves_a_band_of_a_progressive_picture():
    data = intact(progressive=True)
    damaged = overwritten(data, at := byte_in(data, 0.5, scan=1), noise(30))
    run = run_at(jpegmend.restore(damaged), at + 500)
    after = edited(damaged, {"op": "place", "byte": run["bytes"][0], "mcu": run["mcu"] - 7})
    assert (run_at(after, at + 500)["scan"], run_at(after, at + 500)["mcu"]) == (1, run["mcu"] - 7)


def test_runs_of_a_sequential_scan_can_change_their_order():
    data, decoded = intact(), decode_robust(intact())
    a, b, c = decoded.scan.file_offsets(decoded.mcu_bit_positions[[300, 600, 900]]).tolist()
    gap = bytes(64)
    swapped = data[:a] + gap + data[b:c] + gap + data[a:b] + gap + data[c:]
    later = int(decoded.scan.file_offsets(decoded.mcu_bit_positions[750])) + 1 - b + a + 64
    earlier = int(decoded.scan.file_offsets(decoded.mcu_bit_positions[450])) + 1 + c - b + 128
    places = ({"op": "place", "byte": byte, "mcu": m} for byte, m in ((later, 750), (earlier, 450)))
    ours = blocks(edited(swapped, *places).jpeg)
    assert (ours[..., 1:] == decoded.coefficients[..., 1:]).all(axis=(1, 2)).mean() > 0.97


@pytest.mark.parametrize("progressive", [False, True])
def test_a_trusted_step_stays(progressive):
    decoded = decode_robust(intact())
    decoded.coefficients[610:, :, 0] -= 150
    stepped = write_jpeg(decoded.header, decoded.coefficients)
    stepped = libjpeg("jpegtran", stepped, "-progressive") if progressive else stepped
    assert jpegmend.restore(stepped).report["adjusted_blocks"]["count"] > 0
    after = edited(stepped, {"op": "trust", "bytes": [0, len(stepped)]})
    assert np.array_equal(by_djpeg(after.jpeg), by_pillow(stepped))


def test_a_trusted_flip_is_not_undone():
    damaged = with_one_flip(with_one_flip(intact(), 9000), 30_000)
    flips = jpegmend.restore(damaged, key=KEY).report["flips"]
    assert [flip["byte"] for flip in flips] == [9000, 30_000]
    after = edited(damaged, {"op": "trust", "bytes": [30_000, 30_001]}, key=KEY)
    assert [flip["byte"] for flip in after.report["flips"]] == [9000]


def test_trust_in_an_intact_file_changes_nothing():
    assert edited(intact(), {"op": "trust", "bytes": [0, len(intact())]}).jpeg == intact()


@pytest.mark.parametrize("progressive", [False, True])
def test_a_size_edit_overrules_the_header(progressive):
    data = intact(progressive=progressive)
    at = data.index(b"\xff\xc2" if progressive else b"\xff\xc0") + 5
    wrong = overwritten(data, at, (470).to_bytes(2) + (700).to_bytes(2))
    after = edited(wrong[:-50], {"op": "size", "width": 640, "height": 480})
    assert np.array_equal(after.pixels[:400], by_pillow(data)[:400])


@pytest.mark.parametrize("height", [200, 800])
def test_another_height_leaves_an_intact_pictures_top_in_place(height):
    after = edited(intact() + b"trailer", {"op": "size", "width": 640, "height": height})
    assert after.pixels.shape == (height, 640, 3) and after.jpeg.endswith(b"\xff\xd9trailer")
    assert np.array_equal(after.pixels[:190], by_pillow(intact())[:190])


def _without_orientation():
    tags = Image.Exif()
    tags[306], tags[315] = DATE.decode(), "Somebody"
    return encode(scene(), exif=tags.tobytes())


@pytest.mark.parametrize("make", [intact, camera_file, _without_orientation])
def test_an_orientation_goes_into_exif_and_the_other_tags_stay(make):
    after = edited(make(), {"op": "orientation", "value": 3})
    ours, theirs = (dict(Image.open(io.BytesIO(one)).getexif()) for one in (after.jpeg, make()))
    assert ours == theirs | {274: 3} and np.array_equal(after.pixels, by_pillow(make()))


@each_kind
def test_a_crop_is_jpegtrans(kind):
    after = edited(KINDS[kind](), {"op": "crop", "box": [32, 48, 333, 400]})
    theirs = libjpeg("jpegtran", KINDS[kind](), "-crop", "301x352+32+48")
    assert np.array_equal(by_djpeg(after.jpeg), by_pillow(theirs))
    cells = after.report["estimated_blocks"]
    assert (after.report["width"], after.report["height"], cells["columns"]) == (301, 352, 38)


SPLIT = {"op": "split", "byte": 9000}


@pytest.mark.parametrize(
    ("wrong", "reason"),
    [
        ("split", "must be one of"),
        ({"op": "cut"}, "must be one of"),
        ({"op": ["split"]}, "must be one of"),
        ({"op": "split"}, 'takes "byte"'),
        ({**SPLIT, "mcu": 1}, "nothing else"),
        ({"op": "split", "byte": "9000"}, "whole numbers"),
        ({"op": "split", "byte": True}, "whole numbers"),
        ({"op": "split", "byte": 1.5}, "whole numbers"),
        ({"op": "split", "byte": 10**9}, "whole numbers"),
        ({"op": "split", "byte": 20}, "outside the picture data"),
        ({"op": "drop", "bytes": [9, 9]}, "empty"),
        ({"op": "drop", "bytes": 9}, "list of 2"),
        ({"op": "trust", "bytes": [8000, 9500]}, "contradicts edit 1"),
        ({"op": "trust", "bytes": [19_000, 22_000]}, "cannot be read on at byte"),
        ({"op": "place", "byte": 30_000, "mcu": 1200}, "0 to 1199"),
        ({"op": "place", "byte": 20_100, "mcu": 500}, "no run holds"),
        ({"op": "level", "byte": 20_100, "levels": [0, 0, 0]}, "no run holds"),
        ({"op": "level", "byte": 30_000, "levels": [float("nan"), 0, 0]}, "a number from"),
        ({"op": "level", "byte": 30_000, "levels": [1]}, "each of the 3"),
        ({"op": "size", "width": 0, "height": 5}, "from 1 to 65535"),
        ({"op": "size", "width": 65_000, "height": 65_000}, "over the limit"),
        ({"op": "size", "width": 15_000, "height": 15_000}, "far too short"),
        ({"op": "orientation", "value": 9}, "from 1 to 8"),
        ({"op": "crop", "box": [8, 0, 100, 100]}, "16×16"),
        ({"op": "crop", "box": [0, 0, 641, 100]}, "leaves"),
        ({"op": "crop", "box": [32, 0, 32, 100]}, "empty"),
    ],
)
def test_a_wrong_edit_is_refused_by_its_number(wrong, reason):
    with pytest.raises(ValueError, match=f"^edit 2: .*{reason}"):
        edited(overwritten(intact(), 20_000, bytes(1024)), SPLIT, wrong)


def place(byte, mcu):
    return {"op": "place", "byte": byte, "mcu": mcu}


@pytest.mark.parametrize(
    "pair",
    [
        (place(30_000, 700), place(30_000, 701)),
        (place(30_000, 700), place(40_000, 600)),
        (place(10_000, 700), place(40_000, 700)),
        ({"op": "drop", "bytes": [29_000, 31_000]}, place(30_000, 700)),
        [{"op": "level", "byte": byte, "levels": [byte / 1000] * 3} for byte in (30_000, 40_000)],
        [{"op": "orientation", "value": value} for value in (1, 2)],
    ],
)
def test_of_two_edits_that_contradict_each_other_the_later_is_refused(pair):
    with pytest.raises(EditError, match=r"^edit 2: it contradicts edit 1"):
        edited(overwritten(intact(), 20_000, bytes(1024)), *pair)


def test_what_a_progressive_scan_cannot_do_is_refused():
    data = intact(progressive=True)
    with pytest.raises(EditError, match="codes no levels"):
        edited(data, {"op": "level", "byte": byte_in(data, 0.5, scan=1), "levels": [1, 0, 0]})
    with pytest.raises(EditError, match="cannot be read on"):
        damaged = overwritten(data, at := byte_in(data, 0.5, scan=1), b"\xff" * 100)
        edited(damaged, {"op": "trust", "bytes": [at - 500, at + 500]})


@pytest.mark.parametrize(
    ("wrong", "reason"),
    [
        ([SPLIT], "must have the form"),
        ({"edits": []}, "no format"),
        ({"format": 2, "edits": []}, "reads format 1"),
        (document() | {"edit": []}, "unknown field"),
        (document() | {"sha256": "00"}, "another file"),
    ],
)
def test_a_wrong_document_is_refused(wrong, reason):
    with pytest.raises(ValueError, match=reason):
        jpegmend.restore(intact(), edits=wrong)


def test_edits_may_name_their_input_and_be_saved_in_any_unicode():
    named = document(SPLIT) | {"sha256": hashlib.sha256(intact()).hexdigest().upper()}
    for encoding in ("utf-8-sig", "utf-16"):
        assert parse_edits(load_edits(json.dumps(named).encode(encoding)), intact()).total == 1


@pytest.mark.parametrize("kind", ["sequential", "progressive"])
def test_solving_again_reuses_the_reading(kind, monkeypatch):
    damaged, byte = holed(kind)
    reading = PhotoReading(damaged, Options(10**8))
    first = reading.repair()
    edits = [
        {"op": "level", "byte": byte, "levels": [9, 0, 0]},
        {"op": "split", "byte": byte + 300},
        place(byte, run_at(first, byte)["mcu"] + 30),
    ]
    expected = [edited(damaged, *edits[:count]).jpeg for count in (1, 2, 3)]
    monkeypatch.delattr(single_scan, "read_stream")
    monkeypatch.delattr(progression, "find_outlines")
    for count, jpeg in enumerate(expected, 1):
        assert reading.repair(parse_edits(document(*edits[:count]))).jpeg == jpeg
    assert reading.repair()[:2] == first[:2]


def test_a_run_knows_its_next_best_places():
    photo = PhotoReading(garbled(intact(), flips=40).data, Options(10**8)).examined()
    runs = [run for run in photo.main.data.rebuild(photo.guides).solution.runs if run.rivals]
    assert len(runs) > 5
    for run in runs:
        places, deficits = zip(*run.rivals, strict=True)
        assert all(place != run.first and (place - run.first) % 6 == 0 for place in places)
        assert list(deficits) == sorted(deficits)


def test_a_placed_run_is_not_taken_for_another_photos():
    data = intact()
    damaged = data[: len(data) // 2] + data[len(data) * 11 // 20 :]
    last = edited(damaged, thumbnail=thumbnail()).report["runs"][-1]
    edit = {"op": "place", "byte": last["bytes"][0] + 1, "mcu": last["mcu"] - 2}
    moved = edited(damaged, edit, thumbnail=thumbnail()).report["runs"][-1]
    assert 1 <= last["mcu"] - moved["mcu"] <= 3
    assert moved["mcus"] > 0.9 * last["mcus"]
