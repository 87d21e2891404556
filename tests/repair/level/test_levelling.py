import numpy as np
import pytest
from decoder_cases import encode
from salvage_cases import scene
from stage_cases import COLUMNS, END, PER_MCU, photograph, run, solution_of, true_preview

from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.edits import NO_EDITS, Edits, Level, Range
from jpegmend.repair.level.anchor import anchored, is_adrift
from jpegmend.repair.level.levelling import level, level_again

OFF = (40, -12, 7)
CLOSE = 5  # DC steps, which is under two grey values


def levels_of(solution, preview=None, edits=NO_EDITS):
    return [one.levels for one in level(solution, preview, edits).runs]


def test_the_seams_give_each_runs_levels():
    runs = [run(0, 100), run(103, 250), run(252, END)]
    found = levels_of(solution_of(runs, [(102, OFF), (251, (-90, 5, 0))]))
    assert np.abs(np.add(found, [(0, 0, 0), OFF, (-50, -7, 7)])).max() <= CLOSE and not any(
        found[0]
    )


def test_offsets_are_whole_units_of_a_scan_without_its_last_bit():
    found = levels_of(solution_of([run(0, 100), run(103, END)], [(102, (40, -12, 8))], unit=4))
    assert not np.mod(found[1], 4).any() and np.abs(np.add(found[1], (40, -12, 8))).max() <= CLOSE


def test_a_preview_or_surviving_detail_leads_across_a_wide_gap():
    solution = solution_of([run(0, 100), run(100 + 4 * COLUMNS, END)], [(110, OFF)])
    by_detail, guided = (level(solution, one, NO_EDITS).runs[1] for one in (None, true_preview()))
    assert np.abs(np.add(guided.levels, OFF)).max() <= 1
    assert np.abs(np.add(by_detail.levels, OFF)).max() <= 2 * CLOSE
    assert guided.variances[0] < by_detail.variances[0]


def test_a_dc_step_splits_its_run_unless_it_is_trusted():
    solution = solution_of([run(0, END)], [(205, OFF)], [(80, -3), (204, -3)], flips=1)
    first, second = level(solution, None, NO_EDITS).runs
    assert (first.end, second.first, second.floats) == (204 * PER_MCU, 205 * PER_MCU, True)
    assert np.abs(np.add(second.levels, OFF)).max() <= 1
    assert levels_of(solution, edits=Edits(trusted=(Range(1, 21_000, 22_000),))) == [(0, 0, 0)]


@pytest.mark.parametrize("box", [(0, 128, 384, 256), (96, 128, 384, 256)])
def test_the_edge_of_a_bar_or_a_box_is_no_dc_step(box):
    picture = scene("coffee").copy()
    picture.paste((40, 60, 200), box)
    suspect, decoded = 8 * COLUMNS + box[0] // 16 - 1, decode_robust(encode(picture, quality=90))
    assert len(levels_of(solution_of([run(0, END)], (), [(suspect, -8)], decoded))) == 1


def test_a_restart_marker_ends_a_dc_step():
    resets = np.array([[240 * PER_MCU, 25_000]])
    offsets = [(205, OFF), (240, np.negative(OFF))]
    solution = solution_of([run(0, END)], offsets, [(204, -3)], flips=1, resets=resets)
    assert [one.floats for one in level(solution, None, NO_EDITS).runs] == [False, True, False]


def test_later_runs_follow_a_run_whose_levels_are_given():
    solution = level(solution_of([run(0, 100), run(103, 250), run(252, END)]), None, NO_EDITS)
    grey = solution.header.quantisation[0, 0] / 8
    edited = level_again(solution, None, Edits(levels=(Level(1, 15_000, (-20 * grey, 0, 0)),)))
    assert edited.runs[1].levels == (-20, 0, 0) and abs(edited.runs[2].levels[0] + 20) <= 1


def test_garbage_levels_beside_a_gap_are_found():
    offsets, blurred = [(103, (200, 0, 0)), (106, (-200, 0, 0))], np.zeros(END * PER_MCU, bool)
    solution = solution_of([run(0, 100), run(103, END)], offsets, flips=1, blurred=blurred)
    strays = level(solution, None, NO_EDITS).scans[0].plane.strays // PER_MCU
    assert {103, 104, 105} <= set(strays) <= set(range(95, 110))


def test_a_picture_without_a_fixed_level_gets_a_usual_range():
    solution = level(solution_of([run(10, END)], [(0, (300, 80, -80))]), None, NO_EDITS)
    assert is_adrift(solution.scans[0], solution.header)
    misses = np.add(anchored(solution.scans[0]).runs[0].levels, (300, 80, -80))
    assert np.abs(misses * photograph().header.quantisation[:, 0] / 8).max() < 20


def test_a_preview_that_lies_too_low_in_all_components_does_not_pull_the_picture_down():
    solution, preview = solution_of([run(0, 40), run(40 + 8 * COLUMNS, END)]), true_preview()
    grey = 8 / solution.header.quantisation[:, 0]
    lowered = preview.levels - np.tile(grey[solution.header.frame.slot_components], END)
    found = levels_of(solution, preview._replace(levels=lowered.astype(np.float32)))[1]
    assert np.abs(found / grey).max() < 0.5


def test_a_small_step_needs_more_evidence_where_garbage_leaves_large_ones():
    def runs_found(odds, usual_step):
        solution = solution_of(
            [run(0, END)], [(205, (12, 0, 0))], [(204, odds)], flips=1, usual_step=usual_step
        )
        solution.scans[0].plane.suspects["is_deep"] = False
        return len(levels_of(solution))

    weakest = next(odds for odds in range(-20, 20) if runs_found(odds, 0) == 2)
    assert runs_found(weakest, 48) == 1 and runs_found(weakest + 7, 48) == 2
