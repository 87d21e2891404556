"""What speaks for a run lying at some place, in bits.

A place is a *shift*: the MCUs from the run's blocks in the stream to those in the picture.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, inner_kernel, kernel, record_type
from jpegmend.repair.model.contexts import BLUE, RED
from jpegmend.repair.model.grid import Grid
from jpegmend.repair.model.seams import odds_above, odds_left
from jpegmend.repair.thresholds.sequential import CUES

NO_PHASE = -1
UNPINNED = 1 << 40  # as a shift

RUN = record_type(
    ("first", np.int64),
    ("end", np.int64),
    ("start_bit", np.int64),
    ("end_bit", np.int64),
    ("block_bits", np.float64),  # the usual length of a block near the junction before it
    ("unbroken", np.float64),  # the log chances that this junction is no damage, and that it is
    ("broken", np.float64),
    ("stray", np.float64),  # that the run itself is garbage, or another file's data
    ("may_stray", np.bool_),  # whether the junction before it is likely enough for that
    ("rarity", np.float64),  # scales the chance that its junction is a hole or an insertion
    ("near", np.int64),  # the MCUs of such a hole up to which every hypothesis tries each length
    ("phase", np.int64),  # the shift modulo eight restart intervals, by its markers
    ("pinned", np.int64),  # the only shift that it may have
    ("closing_shift", np.float64),  # the shift that would let the runs after it end the picture
    ("closing_spread", np.float64),  # infinite if the scan has no end
)

_GUIDE_SAMPLES = 240


class Cues(NamedTuple):
    grid: Grid
    edges: NDArray[np.void]  # of the stream's blocks
    seam_odds: NDArray[np.float32]
    borders: NDArray[np.float32]  # per MCU of the stream, for lying at the picture's left border
    idle_odds: NDArray[np.float32]  # per block of the stream, that any seam above gives; or empty
    guide: NDArray[np.float32]  # per block of the picture, the preview's level; or empty
    guide_noise: NDArray[np.float32]  # per slot, of differences in level
    guide_lags: NDArray[np.int64]  # per slot, the blocks over which it shows such differences


@inline_kernel
def _is_chroma(grid: Grid, slot: int) -> int:
    return int(grid.kind[slot] == BLUE or grid.kind[slot] == RED)


@kernel
def score_joins(
    grid: Grid, edges: NDArray[np.void], seam_odds: NDArray[np.float32], joins: NDArray[np.float32]
) -> None:
    """The odds that each MCU continues the one before it."""
    for mcu in range(1, len(joins)):
        odds = 0.0
        for slot in range(grid.per_mcu):
            block = mcu * grid.per_mcu + slot
            if grid.leftmost[slot] and block < len(edges):
                left = edges[block - grid.left[slot]]
                odds += odds_left(seam_odds, edges[block], left, _is_chroma(grid, slot))
        joins[mcu] = odds


@inner_kernel
def seam_score(cues: Cues, upper: np.record, lower: np.record, apart: int) -> float:
    """For the run `lower`, shifted `apart` MCUs further than `upper`."""
    grid, edges, seam_odds = cues.grid, cues.edges, cues.seam_odds
    per_mcu, total = grid.per_mcu, 0.0
    for first_slot in range(per_mcu):
        if not (grid.topmost[first_slot] and grid.leftmost[first_slot]):
            continue
        back, before = grid.above[first_slot] - apart * per_mcu, (0.0, 0.0)
        first, end = max(lower.first, upper.first + back), min(lower.end, upper.end + back)
        for mcu in range(first // per_mcu, (end + per_mcu - 1) // per_mcu):
            slot = first_slot
            while slot == first_slot or (slot < per_mcu and not grid.leftmost[slot]):
                block, chroma = mcu * per_mcu + slot, _is_chroma(grid, slot)
                if first <= block < end:
                    odds, before = odds_above(
                        seam_odds, edges[block], edges[block - back], chroma, before
                    )
                    total += odds - cues.idle_odds[block] if len(cues.idle_odds) else odds
                slot += 1
    return CUES.seam_trust * total


@kernel
def score_rows(
    grid: Grid,
    edges: NDArray[np.void],
    seam_odds: NDArray[np.float32],
    sway: int,
    scores: NDArray[np.float64],
) -> None:
    """For each row's worth of the stream, an MCU's mean odds of lying under the one a row back.

    Each third of a row may `sway` by so many MCUs, to where it fits best.
    """
    for third in range(6, 3 * len(scores)):
        best = -np.inf
        for shift in range(-sway, sway + 1):
            total, before = 0.0, (0.0, 0.0)
            for mcu in range(third * grid.columns // 3, (third + 1) * grid.columns // 3):
                block = mcu * grid.per_mcu
                above = edges[max(block - grid.above[0] + shift * grid.per_mcu, 0)]
                odds, before = odds_above(seam_odds, edges[block], above, 0, before)
                total += odds
            best = max(best, total)
        scores[third // 3] += best / grid.columns


@inline_kernel
def with_scene_edges(seams: float) -> float:
    return seams if seams > 0 else CUES.edge_cost * (np.exp(seams / CUES.edge_cost) - 1)


@inner_kernel
def own_score(cues: Cues, run: np.record, shift: int) -> float:
    """By the picture's borders, the preview and restart markers: whatever lies around the run."""
    grid, border = cues.grid, 0.0
    first, end = run.first // grid.per_mcu + 2, run.end // grid.per_mcu
    for mcu in range(first - 1 + (1 - first - shift) % grid.columns, end, grid.columns):
        border += cues.borders[mcu]
    score = np.sign(border) * CUES.border_scale * np.log1p(abs(border) / CUES.border_scale)
    if run.phase != NO_PHASE and shift % (8 * grid.restart_blocks // grid.per_mcu) != run.phase:
        score -= CUES.wrong_phase
    return score + (_guide_score(cues, run, shift) if len(cues.guide) else 0.0)


@inline_kernel
def _guide_score(cues: Cues, run: np.record, shift: int) -> float:
    """How much better the preview foretells the run's changes in level than nothing does."""
    per_mcu, total = cues.grid.per_mcu, 0.0
    moved = shift * per_mcu
    first, end = max(run.first, -moved), min(run.end, len(cues.guide) - moved)
    stride = (end - first) // _GUIDE_SAMPLES // per_mcu * per_mcu + 1
    for block in range(first, end, max(stride, 1)):
        slot = block % per_mcu
        other = block - cues.guide_lags[slot]
        if other >= first:
            own = cues.edges[block].dc - cues.edges[other].dc
            seen = cues.guide[block + moved] - cues.guide[other + moved]
            miss = own - seen
            # A preview smears an edge into the flat area beside it.
            noise = 3 * (cues.guide_noise[slot] ** 2 + 0.06 * max(own * own, seen * seen))
            total += np.log2((noise + own * own) / (noise + miss * miss))
    total *= 2 * CUES.guide_trust
    return total if total > 0 else -CUES.misfit_scale * np.log1p(-total / CUES.misfit_scale)


@inline_kernel
def gap_spread(expected: float) -> float:
    return 1.5 + 0.3 * expected


@inner_kernel
def gap_score(grid: Grid, blocks: int, expected: float, rarity: float) -> float:
    """The log chance that damage took so many `blocks`, where its bits would hold `expected`."""
    spread, lost = gap_spread(expected), max(blocks, 0)
    garbled = 0.37 / spread / (1 + ((lost - expected) / spread) ** 2 / 3) ** 2
    dropped = CUES.hole_chance / (lost + 8 * grid.per_mcu) / 8
    inserted = CUES.insertion_chance / 4 / (1 + (lost / 4) ** 2)
    score = np.log2(min((garbled + rarity * (dropped + inserted)) * grid.per_mcu, 1))
    return score if blocks >= 0 else score - CUES.overlap_cost + CUES.overlap_per_block * blocks
