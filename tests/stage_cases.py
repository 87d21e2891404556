"""Solutions that are made up from an intact picture, for the stages after the front ends."""

from functools import cache

import numpy as np
from decoder_cases import encode
from salvage_cases import scene

from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.model.edges import EDGES, edge_scales, measure_edges
from jpegmend.repair.model.prior import trained_prior
from jpegmend.repair.solution import (
    ALL_ABSENT,
    SUSPECT,
    Canvas,
    PlacedScan,
    Plane,
    PreviewLevels,
    Run,
    Solution,
)

COLUMNS, ROWS, PER_MCU = 24, 16, 6
END = COLUMNS * ROWS


@cache
def photograph():
    return decode_robust(encode(scene("coffee"), quality=90))


def run(first, end, **fields):
    """From and to these MCUs. Each MCU has 100 bytes, and every run but the first floats."""
    fields = {"floats": first > 0} | fields
    return Run(first * PER_MCU, end * PER_MCU, (1000 + 100 * first, 1000 + 100 * end), **fields)


def solution_of(runs, offsets=(), suspects=(), decoded=None, flips=0, **plane):
    """`offsets` pairs an MCU with what damage has added to the levels from there on."""
    decoded = decoded or photograph()
    header, coefficients = decoded.header, decoded.coefficients.copy()
    for mcu, levels in offsets:
        coefficients[mcu:, :, 0] += np.int16(levels)[header.frame.slot_components]
    blocks = coefficients.reshape(-1, 64)
    edges, scales = np.empty(len(blocks), EDGES), edge_scales(header, trained_prior().edge_weights)
    measure_edges(blocks, header.frame.slot_components, scales, edges)
    listed = [
        (*run(mcu, mcu + 1)[:2], *run(mcu, mcu + 1).bytes, odds, 1, 1, 0, 0)
        for mcu, odds in suspects
    ]
    plane = Plane(edges, np.array(listed, SUSPECT), np.zeros((0, 2), np.int64))._replace(**plane)
    scan = PlacedScan(0, header, (0, 1, 2), None, np.arange(len(blocks)), blocks, runs, plane)
    return Solution(header, [scan], flips)


def true_preview():
    levels = photograph().coefficients[..., 0].ravel().astype(np.float32)
    return PreviewLevels(
        levels, np.zeros(len(levels), np.int8), 0, [0.3] * 3, True, np.zeros((1, 3))
    )


def canvas_without(decoded, first, end):
    """With these MCUs lost."""
    absent = np.zeros(decoded.coefficients.shape[:2], np.uint64)
    absent[first:end] = ALL_ABSENT
    return Canvas(decoded.coefficients * (absent == 0)[..., None], absent, absent != 0)
