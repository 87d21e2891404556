import io

import numpy as np
import pytest
from decoder_cases import by_djpeg, by_pillow, encode, psnr
from PIL import Image
from salvage_cases import (
    DATE,
    camera_file,
    check,
    flipped,
    noise,
    overwritten,
    repair,
    scan_start,
    scene,
    segment,
    share_kept,
)

from jpegmend.jpeg import markers
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.errors import MalformedError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.markers import APP1, DHT, DQT, DRI, SOF_BASELINE, SOS
from jpegmend.repair.header.quantisation import standard_steps
from jpegmend.report import estimated_share


def assert_fully_mended(damaged, original):
    repaired = repair(damaged)
    assert np.array_equal(by_djpeg(repaired.jpeg), by_pillow(original))
    assert repaired.report["status"] == "corrected"
    assert check(damaged)["status"] == "damaged"
    return repaired


def orientation(jpeg):
    return Image.open(io.BytesIO(jpeg)).getexif().get(0x112)


@pytest.mark.parametrize("junk", [b"\0", noise(70_000), b"HTTP/1.1 200 OK\r\n\r\n"], ids=len)
def test_junk_in_front_is_skipped(junk):
    data = camera_file()
    repaired = assert_fully_mended(junk + data, data)
    assert repaired.jpeg == data
    assert repaired.report["damaged_bytes"] == [[0, len(junk)]]


@pytest.mark.parametrize("byte", range(16))
def test_exif_survives_a_flip_in_its_first_bytes(byte):
    data = camera_file()
    damaged = flipped(data, byte, 3)
    repaired = repair(damaged)
    assert np.array_equal(by_djpeg(repaired.jpeg), by_pillow(data))
    assert orientation(repaired.jpeg) == 6
    assert DATE in repaired.jpeg


def test_bytes_dropped_from_the_metadata_cost_no_pixel():
    data = camera_file()
    assert orientation(repair(data[:300] + data[1300:]).jpeg) == 6
    assert share_kept(repair(data[:300] + data[1300:]), data) == 1


def test_missing_default_huffman_tables_are_put_back():
    data = camera_file()
    repaired = assert_fully_mended(corrupt(data, "no-huffman-tables", seed=0).data, data)
    assert not parse_header(repaired.jpeg).lacks_huffman_tables


@pytest.mark.parametrize(
    ("marker", "offset", "bit"),
    [
        *((marker, offset, 3) for marker in (DQT, SOF_BASELINE, DHT, SOS) for offset in (0, 1, 3)),
        (DQT, 4, 1),  # the table's number
        (DQT, 9, 6),  # a step
        (SOF_BASELINE, 1, 1),  # progressive
        (SOF_BASELINE, 4, 2),  # 12 bits
        (SOF_BASELINE, 5, 7),  # the height
        (SOF_BASELINE, 7, 7),  # the width
        (SOF_BASELINE, 7, 2),
        (SOF_BASELINE, 8, 5),
        (SOF_BASELINE, 11, 0),  # sampling
        (SOF_BASELINE, 12, 0),  # luma takes chroma's steps
        (SOF_BASELINE, 13, 2),  # an identifier
        (DHT, 7, 0),  # a count
        (DHT, 22, 0),  # a symbol
        (SOS, 8, 0),  # a choice of table
    ],
)
@pytest.mark.parametrize("optimize", [False, True])
def test_a_flip_in_the_tables_is_undone(marker, offset, bit, optimize):
    data = encode(scene(size=(256, 192)), quality=85, optimize=optimize)
    assert_fully_mended(flipped(data, segment(data, marker).start + offset, bit), data)


@pytest.mark.parametrize(("offset", "bit"), [(1, 5), (5, 0), (4, 3)])
def test_the_restart_interval_is_read_from_the_scan(offset, bit):
    data = camera_file(restart_marker_blocks=4)
    assert_fully_mended(flipped(data, segment(data, DRI).start + offset, bit), data)


@pytest.mark.parametrize("subsampling", [0, 1, 2])
def test_lost_sampling_is_found_between_frequent_restart_markers(subsampling):
    data = camera_file(
        scene(size=(512, 384)), quality=99, subsampling=subsampling, restart_marker_blocks=4
    )
    assert_fully_mended(overwritten(data, segment(data, SOF_BASELINE).start, noise(19)), data)


def test_a_garbled_cipher_block_anywhere_in_the_tables_leaves_the_picture():
    data = camera_file(scene(size=(192, 128)), subsampling=1)
    for start in range(segment(data, DQT).start - 9, scan_start(data) - 16, 16):
        repaired = repair(overwritten(data, start, noise(16, start)))
        assert psnr(by_djpeg(repaired.jpeg), by_pillow(data)) > 35, start


def test_garbled_steps_of_an_unknown_table_are_estimated():
    rows, columns = np.indices((8, 8))
    steps = (3 + rows + columns + rows * columns // 3).ravel().tolist()
    data = encode(scene(), qtables=[steps, steps])
    damaged = overwritten(data, segment(data, DQT).start + 20, noise(16))
    repaired = repair(damaged)
    assert repaired.report["status"] == "repaired"
    assert (
        psnr(by_djpeg(repaired.jpeg), by_pillow(data))
        > 33
        > 20
        > psnr(by_pillow(damaged), by_pillow(data))
    )


def test_our_standard_steps_are_libjpegs():
    for quality in (1, 24, 50, 77, 100):
        theirs = parse_header(encode(quality=quality)).quantisation[:2]
        assert np.array_equal(standard_steps()[quality - 1], theirs)


@pytest.mark.parametrize("filler", [bytes(1500), b"\xff" * 1500, noise(1500)], ids=["0", "ff", "?"])
def test_a_hole_over_all_tables_leaves_a_picture_that_is_called_guessed(filler):
    data = camera_file()
    repaired = repair(overwritten(data, segment(data, APP1).end - 200, filler))
    assert psnr(by_djpeg(repaired.jpeg), by_pillow(data)) > 20
    assert repaired.report["status"] == "partial"
    assert "--reference" in repaired.report["message"]


@pytest.mark.parametrize(("subsampling", "quality"), [(0, 90), (1, 30), (2, 15)])
def test_width_and_sampling_are_found_without_any_header(subsampling, quality):
    data = encode(scene(), subsampling=subsampling, quality=quality)
    ours, theirs = (parse_header(d).frame for d in (repair(data[1500:]).jpeg, data))
    assert ours.width == theirs.width
    assert ours.components[0][1:3] == theirs.components[0][1:3]


def reference(**options):
    return camera_file(scene("coffee"), date=b"1999:12:31 23:59:59", **options)


def test_a_reference_rebuilds_a_lost_header_and_lends_no_metadata():
    data = camera_file()
    repaired = repair(data[scan_start(data) :], reference=reference(icc_profile=bytes(200)))
    assert np.array_equal(by_djpeg(repaired.jpeg), by_pillow(data))
    assert repaired.report["status"] == "repaired"
    assert APP1 not in [each.marker for each in markers.read_segments(repaired.jpeg)]
    assert b"1999" not in repaired.jpeg
    assert b"ICC_PROFILE" in repaired.jpeg


@pytest.mark.parametrize(("restarts", "least"), [(0, 25), (5, 60)])
def test_with_a_reference_what_follows_a_lost_head_is_in_its_place(restarts, least):
    data = camera_file(restart_marker_blocks=restarts)
    repaired = repair(data[9000:], reference=reference(restart_marker_blocks=restarts))
    assert psnr(by_djpeg(repaired.jpeg)[96:], by_pillow(data)[96:]) > least
    assert repaired.report["thumbnail"] is None


def test_a_reference_may_be_turned():
    data = camera_file(scene(size=(256, 384)))
    assert share_kept(repair(data[scan_start(data) :], reference=reference()), data) == 1


def test_a_reference_that_does_not_fit_is_named():
    with pytest.raises(MalformedError, match="reference's tables"):
        repair(encode(scene(), quality=98, optimize=True)[2000:], reference=reference())
    with pytest.raises(ValueError, match="the reference cannot be used"):
        repair(camera_file(), reference=b"text")


@pytest.mark.parametrize(
    "damage",
    [{"ber": 2e-3}, {"kind": "drop", "length": 2300}, {"kind": "insert", "length": 30_000}],
)
def test_damage_in_the_scan_never_changes_a_sound_header(damage):
    data = encode(scene(), quality=60)
    for seed in range(4):
        repaired = repair(corrupt(data, seed=seed, **damage).data)
        assert repaired.jpeg[: scan_start(data)] == data[: scan_start(data)]


def test_rows_that_damage_lengthens_do_not_change_the_width():
    wider = encode(scene(size=(400, 256)), quality=90)
    stated = flipped(wider, segment(wider, SOF_BASELINE).start + 8, 4)  # says 384
    assert parse_header(repair(stated).jpeg).frame.mcu_columns == 25
    for place in range(3000, len(stated) - 1000, 5000):
        stated = overwritten(stated, place, b"\xff\0" * 8)
    assert parse_header(repair(stated).jpeg).frame.width == 384


def chequered():
    """Its finest coefficients are large, however coarse their steps."""
    pixels = np.full((128, 192, 3), 255, np.uint8)
    rows, columns = np.indices((128, 192))
    pixels[(rows // 2 + columns // 2) % 2 == 0] = 255, 0, 0
    return Image.fromarray(pixels)


@pytest.mark.parametrize("odd", [[82], [70], [90, 41, 99], [255] * 12], ids=str)
def test_odd_steps_alone_never_change_a_header(odd):
    data = encode(chequered(), qtables=[[6] * 64, [6] * (64 - len(odd)) + odd])
    assert check(data)["status"] == "intact"
    assert repair(data[:-100]).jpeg[: scan_start(data)] == data[: scan_start(data)]


@pytest.mark.parametrize("kind", ["cut", "zero-run", "foreign-run"])
def test_a_pattern_in_a_cut_or_holed_file_is_not_taken_for_its_width(kind):
    tiles = np.tile(np.asarray(scene(size=(128, 16))), (12, 5, 1))[:, :624]
    data = encode(Image.fromarray(tiles))
    for seed in range(3):
        repaired = repair(corrupt(data, kind, seed=seed).data)
        assert repaired.jpeg[: scan_start(data)] == data[: scan_start(data)]


def test_the_reference_is_found_among_the_neighbours():
    data = camera_file()
    neighbours = {
        "notes.txt": b"text",
        "other sampling.jpg": reference(subsampling=0),
        "other size.jpg": camera_file(scene("coffee", (320, 240)), quality=80),
        "coarse.jpg": reference(quality=30),
        "damaged.jpg": reference(quality=89)[:-900],
        "right.jpg": reference(),
    }
    repaired = repair(data[scan_start(data) :], neighbours=neighbours.items())
    assert np.array_equal(by_djpeg(repaired.jpeg), by_pillow(data))
    assert "right.jpg" in repaired.report["message"]


def test_neighbours_are_not_read_for_a_file_with_tables():
    neighbours = iter([("one.jpg", reference())])
    repair(camera_file()[:-900], neighbours=neighbours)
    assert next(neighbours, None)


@pytest.mark.parametrize("every", [2, 3])
def test_what_lies_between_encrypted_stripes_is_kept(every):
    data = camera_file(scene(size=(768, 640)), quality=92)
    repaired = repair(corrupt(data, "striped", seed=0, length=16384, every=every).data)
    assert repaired.report["width"] == 768
    kept = (1 - estimated_share(repaired.report)) * repaired.report["height"] / 640
    assert kept > 0.7 * (1 - 1 / every)


@pytest.mark.parametrize(("table", "offset"), [(0, 0), (0, 16), (1, 2), (1, 50), (2, 6), (3, 8)])
def test_fitted_tables_are_read_off_the_scan_when_a_cipher_block_is_garbled(table, offset):
    data = encode(scene(), quality=85, optimize=True)
    start = (segment(data, DHT, table).start + offset + 8) // 16 * 16
    repaired = repair(flipped(overwritten(data, start, noise(16)), start + 21, 2))
    assert psnr(by_djpeg(repaired.jpeg), by_pillow(data)) > 45


def test_garbled_steps_are_found_where_their_mirror_images_are_garbled_too():
    steps = [5, 4] * 32
    data = encode(scene(), qtables=[steps, steps])
    large = bytes(np.random.default_rng(0).integers(150, 256, 15, np.uint8))
    repaired = repair(overwritten(data, segment(data, DQT).start + 5 + 6, large))
    assert psnr(by_djpeg(repaired.jpeg), by_pillow(data)) > 33
