from dataclasses import replace

import numpy as np
import pytest
from decoder_cases import by_pillow, encode, psnr
from guided_cases import SIZE, intact, thumbnail, with_one_flip
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageOps
from salvage_cases import noise, overwritten, scan_start, scene

import jpegmend
from jpegmend.experiments.benchmarks.quality.cases import Case
from jpegmend.experiments.benchmarks.quality.harm import outcome_of
from jpegmend.experiments.fit.drawn_pictures import DECORATIONS, ruled_page, saved
from jpegmend.jpeg.bitstream import read_scan
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.robust import decode_robust
from jpegmend.pipeline import OpenPhoto
from jpegmend.repair.faults import KnownDamage
from jpegmend.repair.model.reader import Reader
from jpegmend.repair.model.top import end_of_cleared_top
from jpegmend.report import decode_block_map, estimated_share


def find_damage(data):
    return jpegmend.check(data).get("damaged_bytes", [])


def _tiles():
    colours = np.random.default_rng(0).integers(0, 256, (12, 4, 3), np.uint8)
    return Image.fromarray(colours.repeat(16, axis=0).repeat(96, axis=1))


def _tilted_edge():
    picture = scene("coffee", SIZE).copy()
    ImageDraw.Draw(picture).polygon([(0, 208), (640, 216), (640, 480), (0, 480)], (230, 225, 210))
    return picture


def _lettered():
    picture = scene("rocket", SIZE).copy()
    ImageDraw.Draw(picture).text((40, 100), "2004 12 31", "orange", font_size=40)
    return picture


PICTURES = {
    "tiles": _tiles,
    "stripes": lambda: _tiles().crop((0, 0, 1, 48)).resize(SIZE, Image.Resampling.NEAREST),
    "tilted edge": _tilted_edge,
    "lettered": _lettered,
    "letterboxed": lambda: ImageOps.expand(scene("chelsea", SIZE), (0, 48)),
    "page": lambda: scene("page", SIZE),
}


@pytest.mark.parametrize("interval", [0, 25])
@pytest.mark.parametrize("name", PICTURES)
def test_edges_on_the_block_grid_are_no_damage(name, interval):
    data = encode(PICTURES[name](), quality=90, subsampling=1, restart_marker_blocks=interval)
    assert find_damage(data) == []


def test_garbage_that_breaks_no_rule_is_found_where_it_lies():
    data = intact()
    places = np.random.default_rng(0).integers(scan_start(data) + 32, len(data) - 48, 80)
    silent = [(at, bad) for at in places if decode_robust(bad := with_one_flip(data, at)).sound]
    found = [
        any(start - 200 < at < end + 200 for start, end in find_damage(bad)) for at, bad in silent
    ]
    assert len(found) >= 10 and np.mean(found) >= 0.85


def test_no_intact_camera_file_is_flagged(shared_data):
    paths = sorted((shared_data / "camera").glob("*.jpg"))
    flagged = [p.name for p in paths if jpegmend.check(p.read_bytes())["status"] != "intact"]
    assert paths and not flagged


def drawn(decoration, seed, **options):
    rng = np.random.default_rng(seed)
    return saved(decoration(scene("chelsea", (400, 304)), rng), rng, **options)


def outside_estimates(restored, data):
    truth = by_pillow(data)
    cells = decode_block_map(restored.report["estimated_blocks"]).repeat(8, 0).repeat(8, 1)
    kept = ~cells[: len(truth), : truth.shape[1]]
    return psnr(restored.pixels[kept], truth[kept])


@pytest.mark.parametrize("decoration", DECORATIONS)
def test_bars_frames_and_lettering_are_no_damage(decoration):
    for seed in range(12):
        data = drawn(decoration, seed)
        assert jpegmend.restore(data).jpeg == data


@pytest.mark.parametrize("decoration", DECORATIONS)
def test_a_cut_changes_nothing_above_it(decoration):
    for seed in range(4):
        data = drawn(decoration, seed)
        restored = jpegmend.restore(data[: -2 - (len(data) - scan_start(data)) // 20])
        cells = decode_block_map(restored.report["estimated_blocks"])
        kept = 8 * cells.any(axis=1).argmax() - 1
        assert kept > 100 and np.array_equal(restored.pixels[:kept], by_pillow(data)[:kept])
        assert (restored.report["confidence"], restored.report["adjusted_blocks"]["count"]) == (
            "sure",
            0,
        )


@pytest.mark.parametrize("optimize", [False, True])
def test_a_tail_of_zeros_is_lost_although_it_reads_as_blocks(optimize):
    data = encode(ruled_page(scene("coffee", SIZE), np.random.default_rng(1)), optimize=optimize)
    restored = jpegmend.restore(data[: len(data) * 6 // 10] + bytes(len(data)) + b"\xff\xd9")
    assert 0.35 < estimated_share(restored.report) < 0.48
    assert np.array_equal(restored.pixels[:240], by_pillow(data)[:240])


def test_zeros_that_are_a_blank_margin_stay():
    page = Image.new("L", (1600, 800), 255)
    page.paste(scene("page", SIZE).convert("L"), (0, 320))
    data = encode(page, optimize=True)
    assert bytes(1000) in data
    restored = jpegmend.restore(data[:-300])
    assert np.array_equal(restored.pixels[:700], by_pillow(data)[:700])


def test_a_damaged_cmyk_file_takes_no_cast():
    data = intact(mode="CMYK")
    for seed in range(3):
        restored = jpegmend.restore(overwritten(data, 20_000 + 9000 * seed, noise(16, seed)))
        assert psnr(restored.pixels, by_pillow(data)) > 40


def test_blocks_after_the_damage_are_adjusted_and_sure():
    data = intact()
    restored = jpegmend.restore(overwritten(data, len(data) // 2, noise(48)), method="guided")
    adjusted = decode_block_map(restored.report["adjusted_blocks"])
    estimated = decode_block_map(restored.report["estimated_blocks"])
    assert not adjusted[:20].any() and adjusted[-15:].all() and not (adjusted & estimated).any()
    assert restored.report["confidence"] == "sure" and outside_estimates(restored, data) > 40


def test_levels_across_a_wide_hole_are_doubtful_without_a_preview():
    data = intact()
    holed = overwritten(data, len(data) // 3, bytes(16_000))
    alone, guided = (jpegmend.restore(holed, thumbnail=one) for one in (False, thumbnail()))
    assert alone.report["confidence"] == "doubtful" and "from line" in alone.report["message"]
    assert guided.report["confidence"] == "sure" and outside_estimates(guided, data) > 40


def test_a_picture_that_the_prior_does_not_fit_is_kept_around_its_damage():
    coarse = by_pillow(encode(scene("coffee", (320, 240)), quality=30, subsampling=0))
    data = encode(Image.fromarray(coarse), quality=95, subsampling=0, optimize=True)
    at = scan_start(data) + 300
    report = jpegmend.restore(overwritten(data, at, noise(16))).report
    assert estimated_share(report) < 0.05


def test_zeros_are_not_taken_for_a_flip_in_the_height():
    data = intact()
    for at in range(9000, 40000, 3000):
        restored = jpegmend.restore(overwritten(data, at, bytes(4096)))
        assert restored.pixels.shape[:2] == SIZE[::-1] and not restored.report.get("flips")


def _screenshot(seed):
    """Flat colours and lettering that was compressed before, under tables fitted to them."""
    rng, picture = np.random.default_rng(seed), Image.new("RGB", (1280, 720), "white")
    draw = ImageDraw.Draw(picture)
    for top in range(0, 720, 240):
        left, colour = int(rng.integers(600)), tuple(rng.integers(256, size=3).tolist())
        draw.rectangle((left, top, left + int(rng.integers(100, 600)), top + 47), colour)
        draw.text((left, top + 40), f"{rng.integers(10**18)} " * 3, "black", font_size=24)
    return encode(Image.fromarray(by_pillow(encode(picture, quality=40))), optimize=True)


@settings(max_examples=30)
@given(st.integers(0, 50), st.floats(0.3, 0.95), st.sampled_from([b"", bytes(1024), b"\xff" * 512]))
def test_above_a_cut_or_a_dead_run_the_result_is_that_of_the_whole_file(seed, share, filler):
    data = _screenshot(seed) if seed % 2 else drawn(DECORATIONS[seed // 2 % len(DECORATIONS)], seed)
    at = scan_start(data) + int(share * (len(data) - scan_start(data)))
    damaged = overwritten(data[:-2], at, filler) + data[-2:] if filler else data[:at]
    whole, ours = (decode_robust(jpegmend.restore(one).jpeg) for one in (data, damaged))
    # Zeros of the picture's own that adjoin dead ones cannot be told from them.
    kept = len(data[:at].rstrip(b"\0"))
    above = whole.scan.file_offsets(whole.mcu_bit_positions).searchsorted(kept) - 1
    assert np.array_equal(ours.coefficients[:above], whole.coefficients[:above])


def test_the_parts_around_a_hole_are_not_read_by_the_model(monkeypatch):
    walked, walk = [], Reader.walk

    def counted(reader, first, last, *arguments, **options):
        reason, reached = walk(reader, first, last, *arguments, **options)
        walked.append(16 * (reached - first))
        return reason, reached

    monkeypatch.setattr(Reader, "walk", counted)
    data = intact(quality=95)
    restored = jpegmend.restore(overwritten(data, 40_000, bytes(2048)))
    assert 0 < sum(walked) < len(data) / 15
    assert outside_estimates(restored, data) > 40


def test_a_known_hole_is_lost_whatever_it_holds():
    data = intact()
    damaged = overwritten(data, 20_000, intact("astronaut")[9000:9400])
    [[start, end]] = (
        OpenPhoto(damaged, KnownDamage([(20_000, 20_400)])).restore().report["damaged_bytes"]
    )
    assert 19_950 < start <= 20_000 and 20_390 <= end < 20_450


def test_a_right_join_is_no_damage_and_a_wrong_one_is_no_flip():
    data, joins = intact(), KnownDamage(joins=[20_480])
    assert OpenPhoto(data, joins).restore().jpeg == data
    restored = OpenPhoto(data[:20_480] + data[21_504:], joins).restore()
    [[start, end]] = restored.report["damaged_bytes"]
    assert 20_400 < start <= 20_480 <= end < 20_600 and outside_estimates(restored, data) > 38


@pytest.mark.parametrize("seed", range(4))
def test_the_top_is_cleared_up_to_a_little_before_the_first_damage(seed):
    data = intact()
    at = scan_start(data) + (seed + 2) * (len(data) - scan_start(data)) // 7
    damaged, header = overwritten(data, at, noise(64, seed)), parse_header(data)
    assert 0.6 * at < end_of_cleared_top(header, read_scan(damaged, header)) < at


def test_missing_mcus_alone_clear_no_top():
    data = intact()
    header = parse_header(data)
    taller = replace(header, frame=replace(header.frame, height=SIZE[1] + 16))
    assert end_of_cleared_top(taller, read_scan(data, taller)) == header.scan_start


@pytest.mark.parametrize(
    ("name", "kind", "seed"),
    [("119", "random runs", 1), ("126", "flip", 1), ("086", "flip", 0), ("148", "flip", 0)],
)
def test_an_odd_picture_stays_as_it_is_above_its_damage(shared_data, name, kind, seed):
    data, damaged, _ = Case(f"drawn/meme_{name}.jpg", kind).trial(shared_data, seed)
    outcome = outcome_of(name, data, damaged)
    assert not outcome.changed_above and outcome.ours > 45


def test_lettering_behind_a_wide_hole_finds_its_own_black_and_white():
    picture = Image.new("RGB", SIZE, "white")
    picture.paste(scene("coffee", SIZE).crop((0, 0, SIZE[0], 240)))
    for top in range(300, SIZE[1], 40):
        ImageDraw.Draw(picture).text((20, top), "Some words " * 4, "black", font_size=32)
    data = encode(picture, quality=90)
    decoded = decode_robust(data)
    starts, columns = decoded.scan.file_offsets(decoded.mcu_bit_positions), SIZE[0] // 16
    first, end = int(starts[12 * columns]), int(starts[18 * columns])
    pixels = jpegmend.restore(overwritten(data, first, bytes(end - first))).pixels
    assert np.median(Image.fromarray(pixels[320:]).convert("L")) > 225
