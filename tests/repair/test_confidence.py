import logging
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from decoder_cases import by_pillow, encode, psnr
from guided_cases import garbled, intact, thumbnail
from PIL import Image
from salvage_cases import overwritten
from scipy.stats import spearmanr
from stage_cases import END, run, solution_of

import jpegmend
from jpegmend.experiments.fit.errors import fit_weights, predicted
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.confidence import find_doubts
from jpegmend.repair.faults import Code


@pytest.mark.parametrize(
    ("fields", "codes"),
    [({}, []), ({"margin": 1.0}, ["place-doubt"]), ({"variances": (900, 0, 0)}, ["level-doubt"])],
)
def test_a_doubt_names_its_reason_and_its_line(fields, codes):
    doubts = find_doubts(solution_of([run(0, 190), run(192, END, **fields)]))
    assert [doubt.code for doubt in doubts] == codes
    assert all("from line 128 on" in doubt.cause for doubt in doubts)


def test_the_expected_psnr_sorts_results():
    data, plain = intact(), encode(Image.new("RGB", (640, 480), "white"))
    cases = [(data, data[:cut], {}) for cut in (-100, -3000, 20_000)]
    cases += [(data, garbled(data, flips=flips).data, {}) for flips in (2, 60)]
    cases += [(data, data[:20_000], {"thumbnail": thumbnail()}), (plain, plain[:3000], {})]
    results = [(whole, jpegmend.restore(damaged, **options)) for whole, damaged, options in cases]
    expected = [one.report["expected_psnr"] for _, one in results]
    true = [min(psnr(one.pixels, by_pillow(whole)), 60) for whole, one in results]
    assert spearmanr(expected, true).statistic > 0.85
    assert np.median(np.abs(np.subtract(expected, true))) < 5
    assert jpegmend.restore(data).report["expected_psnr"] == 60


def test_the_fit_finds_weights_that_made_the_figures():
    errors, weights = np.exp(np.random.default_rng(0).normal(0, 3, (300, 3))), np.array([3, 1, 0.2])
    assert fit_weights(errors, predicted(errors, weights)) == pytest.approx(weights, rel=0.05)


def test_runs_name_the_bytes_and_places_that_they_had():
    data, decoded = intact(), decode_robust(intact())
    report = jpegmend.restore(overwritten(data, 20_000, bytes(500))[:-5000]).report
    starts = decoded.scan.file_offsets(decoded.mcu_bit_positions)
    assert len(report["runs"]) == 2
    for one in report["runs"]:
        first, last = starts.searchsorted(one["bytes"], "right") - 1
        assert abs(one["mcu"] - first) <= 1 and abs(one["mcu"] + one["mcus"] - last) <= 1
    assert [fault["code"] for fault in report["faults"]] == ["data-damaged", "cut-off"]


def test_decisions_are_logged_with_their_margins(caplog):
    with caplog.at_level(logging.INFO, "jpegmend.repair"):
        report = jpegmend.restore(garbled(intact()).data, method="guided").report
    for one in report["runs"]:
        assert f"lie at MCU {one['mcu']}, by {one['margin']:.1f} bits" in caplog.text


def test_every_fault_code_is_described():
    text = (Path(__file__).parents[2] / "docs/damaged-files.md").read_text("utf-8")
    assert [code for code in get_args(Code) if f"`{code}`" not in text] == []
