"""Bytes are gone, and no rule breaks where they were."""

import numpy as np
import pytest
from decoder_cases import by_pillow, encode, psnr
from guided_cases import garbled, intact, repaired, thumbnail
from PIL import Image, ImageDraw
from salvage_cases import scan_start

import jpegmend
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.place.sequential import single_scan


def with_lost_packets(data, seed):
    return corrupt(data, "lost-packets", seed=seed, length=128, every=33).data


def share_in_place(repair, data):
    """Of the blocks that are not called estimated."""
    is_same = repair.coefficients[..., 1:] == decode_robust(data).coefficients[..., 1:]
    return is_same.all(axis=2)[~repair.estimated].mean()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("coffee", {"subsampling": 1}),
        ("chelsea", {}),
        ("astronaut", {"subsampling": 1, "restart_marker_rows": 2}),
        ("camera", {"mode": "L"}),
    ],
)
def test_what_lies_between_lost_packets_goes_back_to_its_place(name, options):
    data = intact(name, quality=75, **options)
    repair = repaired(with_lost_packets(data, 1))
    assert share_in_place(repair, data) > 0.98
    assert repair.estimated.mean() < 0.08


def test_that_takes_the_seams(monkeypatch):
    data = intact("rocket", quality=75, subsampling=1)
    assert share_in_place(repaired(with_lost_packets(data, 1)), data) > 0.98
    monkeypatch.setattr(single_scan, "lack_bytes", lambda _: False)
    assert share_in_place(repaired(with_lost_packets(data, 1)), data) < 0.9


def test_so_it_does_in_a_cut_file_and_under_a_preview():
    data = intact(quality=75, subsampling=1)
    damaged = with_lost_packets(data, 1)
    assert share_in_place(repaired(damaged[:-6000]), data) > 0.98
    assert share_in_place(repaired(damaged, thumbnail()), data) > 0.98


def test_several_gaps_are_never_sure_but_flips_can_be():
    data = intact(quality=75, subsampling=1)
    result = jpegmend.restore(with_lost_packets(data, 2))
    assert psnr(result.pixels, by_pillow(data)) > 30
    assert result.report["confidence"] == "doubtful"
    assert "bytes are gone at several places" in result.report["message"]
    assert "bytes are gone" not in jpegmend.restore(garbled(data).data).report["message"]


def test_one_gap_moves_no_other_part_of_a_drawing():
    page, rng = Image.new("RGB", (480, 480), "white"), np.random.default_rng(0)
    for top in range(4, 480, 22):
        words = (str(number) for number in rng.integers(10**6, size=rng.integers(2, 10)))
        ImageDraw.Draw(page).text((int(rng.integers(60)), top), " ".join(words), "black")
    data = encode(page, quality=85)
    repair = repaired(corrupt(data, "drop", seed=0, length=600, position=0.7).data)
    truth = decode_robust(data).coefficients
    assert np.array_equal(repair.coefficients[: len(truth) // 2], truth[: len(truth) // 2])


@pytest.mark.parametrize("padding", [bytes(300), b"\xff" * 300])
def test_padding_after_the_end_marker_changes_no_verdict(padding):
    data = intact()
    start = scan_start(data)
    damaged = data[: start + 15_000] + data[start + 35_000 :]
    plain, padded = jpegmend.restore(damaged), jpegmend.restore(damaged + padding)
    assert padded.report == plain.report
    assert padded.jpeg == plain.jpeg + padding
