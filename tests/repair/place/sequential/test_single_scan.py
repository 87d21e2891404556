import io
from dataclasses import replace

import numpy as np
import pytest
from decoder_cases import encode
from guided_cases import (
    CBC,
    SIZE,
    garbled,
    in_place,
    intact,
    picture_of,
    repaired,
    thumbnail,
    with_one_flip,
)
from PIL import Image, ImageOps
from salvage_cases import noise, overwritten, scan_start, scene

from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.robust import decode_robust
from jpegmend.jpeg.writer import write_jpeg
from jpegmend.repair.conceal import fill
from jpegmend.repair.model.samples import overshoots
from jpegmend.storage.ciphers import NO_CIPHER, SectorCipher

CODINGS = {
    "4:2:0": {},
    "4:2:2": {"subsampling": 1, "quality": 95},
    "4:4:4": {"subsampling": 0},
    "grey": {"mode": "L"},
    "optimised": {"optimize": True},
    "short intervals": {"restart_marker_blocks": 4},
    "row intervals": {"restart_marker_rows": 1},
}


def test_an_intact_scan_keeps_every_coefficient():
    repair = repaired(intact(), thumbnail())
    assert np.array_equal(repair.coefficients, decode_robust(intact()).coefficients)
    assert (repair.lost.any(), repair.damage.spans, repair.preview) == (False, [], None)


@pytest.mark.parametrize("guided", [True, False], ids=["preview", "none"])
@pytest.mark.parametrize("coding", CODINGS)
def test_surviving_blocks_go_back_to_their_place_and_level(coding, guided):
    data = intact(**CODINGS[coding])
    damaged = garbled(data, seed=1, flips=10)
    repair = repaired(damaged.data, *[thumbnail()] * guided)
    assert 0 < repair.lost.sum() <= 15 * len(damaged.flips)
    assert in_place(repair, data)[~repair.estimated].mean() > 0.99


def test_the_damaged_bytes_are_named():
    damaged = garbled(intact(), seed=2)
    spans = repaired(damaged.data, thumbnail()).damage.spans
    for byte in np.asarray(damaged.flips) // 8:
        assert any(start - 16 <= byte < end + 16 for start, end in spans)
    assert sum(end - start for start, end in spans) < 200 * len(damaged.flips)


def test_components_that_share_their_tables_are_not_rotated():
    data = intact(keep_rgb=True)
    repair = repaired(garbled(data, seed=1, flips=10).data, thumbnail())
    assert in_place(repair, data).mean() > 0.9


@pytest.mark.parametrize("options", [{"keep_rgb": True}, {"mode": "CMYK"}], ids=["RGB", "CMYK"])
def test_a_cut_off_file_of_such_components_keeps_what_it_has(options):
    data = intact(**options)
    placed = in_place(repaired(data[: len(data) // 2]), data)
    assert placed[: len(placed) // 3].all()


def test_a_wrong_level_that_ends_at_a_restart_marker_is_undone():
    data = intact(restart_marker_rows=1)
    damaged = (with_one_flip(data, at) for at in range(9000, 50000, 499))
    silent = [one for one in damaged if decode_robust(one).sound]
    wrong = [(~in_place(repaired(one, thumbnail()), data)).sum() for one in silent]
    assert len(wrong) >= 10 and np.mean(wrong) < 20


def test_damage_in_every_row():
    data = intact()
    repair = repaired(garbled(data, flips=40).data, thumbnail())
    assert in_place(repair, data).mean() > 0.8


HOLES = {
    "zeros": lambda data, at: overwritten(data, at, bytes(4096)),
    "ones": lambda data, at: overwritten(data, at, b"\xff" * 4096),
    "noise": lambda data, at: overwritten(data, at, noise(4096)),
    "another photo": lambda data, at: overwritten(data, at, intact("astronaut")[9000:13096]),
    "dropped": lambda data, at: data[:at] + data[at + 4096 :],
    "inserted": lambda data, at: data[:at] + noise(1000) + data[at:],
}


@pytest.mark.parametrize("interval", [0, 4])
@pytest.mark.parametrize("hole", HOLES)
def test_everything_after_a_hole_goes_back(hole, interval):
    data = intact(restart_marker_blocks=interval)
    repair = repaired(HOLES[hole](data, len(data) // 3), thumbnail())
    placed = in_place(repair, data)
    assert placed[: len(placed) // 4].all() and placed[-len(placed) // 3 :].all()


def test_a_stretch_between_two_holes_is_placed_by_the_preview():
    data = intact()
    repair = repaired(data[:9000] + data[14000:30000] + data[37000:], thumbnail())
    assert repair.lost.mean() < 0.3 and in_place(repair, data)[~repair.estimated].mean() > 0.99


def test_zeros_at_the_very_start_set_no_level():
    data = intact()
    repair = repaired(overwritten(data, scan_start(data), bytes(512)), thumbnail())
    assert in_place(repair, data)[60:].all()


def test_a_scan_whose_beginning_is_gone_is_placed_from_its_end():
    data = intact()
    headless = data[: scan_start(data)] + data[len(data) // 3 :]
    repair = repaired(headless, thumbnail(), starts_at_top=False)
    assert repair.lost[:100].all() and in_place(repair, data)[-600:].all()


@pytest.mark.parametrize("left", [b"", bytes(200), b"\xff" * 200])
def test_a_scan_with_nothing_left_is_all_lost(left):
    data = intact()
    assert repaired(data[: scan_start(data)] + left, thumbnail()).lost.all()


def _as_a_camera_would(preview):
    toned = Image.fromarray((255 * (preview / 255) ** 0.85).astype(np.uint8))
    boxed = ImageOps.pad(toned, (160, 160))
    return np.asarray(Image.open(io.BytesIO(encode(boxed, quality=70))))


@pytest.mark.parametrize(
    "change", [_as_a_camera_would, np.rot90, np.fliplr], ids=["camera", "turned", "mirrored"]
)
def test_a_preview_is_fitted_before_it_fills_a_cut_off_picture(change):
    data = intact()
    truth = decode_robust(data).coefficients
    repair = repaired(data[: len(data) // 2], change(thumbnail()))
    unguided = repaired(data[: len(data) // 2])

    def level_error(one):
        return np.abs(one.coefficients[-400:, :4, 0] - truth[-400:, :4, 0]).mean()

    assert repair.preview == 0 and level_error(repair) < level_error(unguided) / 5


def test_a_stale_preview_is_passed_over():
    damaged = garbled(intact()).data
    assert repaired(damaged, thumbnail("chelsea"), thumbnail()).preview == 1
    assert repaired(damaged, thumbnail("chelsea")).preview is None


def test_a_flat_sky_keeps_its_rows():
    sky = np.linspace((90, 140, 220), (170, 190, 230), SIZE[1] // 2)[:, None].repeat(SIZE[0], 1)
    pixels = np.array(scene("coffee", SIZE))
    pixels[: len(sky)] = sky + np.random.default_rng(0).normal(0, 2, sky.shape)
    data = encode(Image.fromarray(pixels), quality=94, subsampling=1)
    damaged = garbled(data, seed=3, flips=10).data
    repair = repaired(damaged)
    truth = decode_robust(data).coefficients
    assert (repair.coefficients == truth)[len(truth) // 2 :, :, 1:].all(axis=2).mean() > 0.9


def test_rows_of_a_photo_of_another_width_are_left_out():
    data, other = intact(), encode(scene("astronaut", (512, 900)), quality=85)
    at = len(data) // 3
    placed = in_place(repair := repaired(overwritten(data, at, other[9000:30000])), data)
    assert placed[:300].all() and repair.lost[520:700].all()
    assert (repair.coefficients == decode_robust(data).coefficients)[-300:, :, 1:].all()


def test_a_tail_from_a_twin_that_the_preview_contradicts_is_left_out():
    data = intact()
    repair = repaired(data[:30_000] + intact("astronaut")[9000:-9000], thumbnail())
    assert in_place(repair, data)[:500].all() and repair.lost[-500:].all()


def test_a_header_grafted_onto_the_rest_of_a_scan_places_it_from_the_end():
    data = intact()
    repair = repaired(data[: scan_start(data)] + data[20_001:], thumbnail())
    assert repair.lost[:300].all() and in_place(repair, data)[-600:].all()


def test_the_top_stays_in_place_however_odd_its_first_block():
    picture = scene("coffee", SIZE).copy()
    picture.paste("white", (0, 0, 8, 3))
    data = encode(picture, quality=75)
    for seed in range(4):
        assert in_place(repaired(garbled(data, seed, flips=12).data), data)[0].all()


def _in_holes(repair, original):
    """The summed squared error of the lost luma blocks."""
    truth = decode_robust(original)
    errors = (repair.coefficients - truth.coefficients)[:, :4] * truth.header.quantisation[0]
    return np.square(errors[repair.lost[:, :4]], dtype=float).sum()


def test_a_lossless_preview_gives_a_hole_more_than_its_enlargement(monkeypatch):
    damaged = garbled(intact(), flips=30).data
    agreeing = _in_holes(repaired(damaged, thumbnail()), intact())
    monkeypatch.setattr(fill, "agree_with_preview", lambda *arguments: arguments[3])
    assert agreeing < 0.85 * _in_holes(repaired(damaged, thumbnail()), intact())


def test_a_garbled_cell_costs_few_bytes_although_its_blocks_are_read_in_wrong_slots():
    data, lengths = intact("astronaut"), []
    for byte in range(scan_start(data) + 3000, len(data) - 3000, 1000):
        lengths += [end - start for start, end in repaired(with_one_flip(data, byte)).damage.spans]
    assert np.mean(lengths) < 45


def test_no_block_beside_a_gap_lies_far_beyond_black_or_white():
    repair = repaired(garbled(intact(), flips=120).data)
    components = np.broadcast_to(repair.header.frame.slot_components, repair.lost.shape)
    beside = repair.estimated & ~repair.lost
    assert beside.sum() > 50
    assert overshoots(repair.coefficients[beside], components[beside], repair.header)[0].max() < 10


def test_a_wide_hole_without_a_preview_fades_to_an_average_level():
    data = encode(scene("coffee", SIZE).point(lambda value: value // 8), quality=85)
    levels = repaired(data[: len(data) // 4]).coefficients[:, 0, 0].reshape(30, 40)
    assert levels[-1].mean() > levels[:5].mean() / 2  # both are below mid-grey, which is 0


def test_mcus_that_are_dropped_without_a_trace_in_the_bytes_are_missed_at_their_place():
    decoded = decode_robust(intact())
    mcus = decoded.coefficients.copy()
    differences = np.diff(mcus[:, [3, 4, 5], 0], axis=0, prepend=0)[500:507].sum(axis=0)
    mcus[507:, :, 0] -= differences[[0, 0, 0, 0, 1, 2]].astype(np.int16)
    row = replace(decoded.header, frame=replace(decoded.header.frame, width=16 * 1193, height=16))
    shorter = write_jpeg(row, np.delete(mcus, np.s_[500:507], axis=0))
    damaged = intact()[: scan_start(intact())] + shorter[scan_start(shorter) :]
    assert in_place(repaired(damaged), intact()).mean() > 0.95


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cipher", [CBC, SectorCipher(NO_CIPHER)], ids=["CBC", "plain"])
def test_a_ciphers_garbage_is_told_from_plain_flips(cipher, seed):
    damaged = corrupt(intact(), seed=seed, ber=2e-4, cipher=cipher).data
    assert picture_of(damaged).damage().garbled == (cipher is CBC)
