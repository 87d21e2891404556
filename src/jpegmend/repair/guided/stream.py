"""The MCUs of a scan in reading order, with the evidence that each is true picture data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.jpeg.bitstream import Scan, read_scan
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.huffman import encoding_lookup
from jpegmend.jpeg.robust import Walk, accumulate_levels, walk_scan
from jpegmend.repair.guided.phases import can_slip, in_phase
from jpegmend.repair.guided.seams import (
    EDGE_VALUES,
    LEFT,
    TOP,
    Blocks,
    Geometry,
    frame_geometry,
    level_score,
    level_variance,
    log_density,
    measure_edges,
    seam_roughness,
    shape_score,
    side_level,
)
from jpegmend.repair.guided.symbols import (
    learn_symbol_scores,
    previous_last,
    symbol_score,
)

NO_MARKER = -1
_DC_SIZES = np.array([value.bit_length() for value in range(2048)])
_WORST_LEVEL_SCORE = 6.0  # the picture's own borders and sharp edges break seams too
_SURPLUS_MCUS = 16_384  # room for what garbage decodes to, beyond half a frame


class Scores(NamedTuple):
    """What a block's coded symbols say about it, in nats."""

    symbols: NDArray[np.float32]  # see `learn_symbol_scores`
    dc_costs: NDArray[np.float32]  # [component, size]: -log of a difference's chance in random bits


@dataclass(frozen=True)
class Stream:
    header: Header
    scan: Scan
    walk: Walk
    geometry: Geometry
    scores: Scores
    blocks: Blocks  # levels are as the differences add up, and so are wrong after damage
    markers: NDArray[np.int64]  # per MCU, the number of the restart marker before it, or NO_MARKER
    breaks: NDArray[np.bool_]  # per MCU, whether bits were skipped just before it
    evidence: NDArray[np.float32]  # per block: picture data against random bits
    joins: NDArray[np.float32]  # per MCU: neighbour of the one before against far from it
    sound: bool  # the scan breaks no rule

    def __len__(self) -> int:
        return len(self.evidence)

    @cached_property
    def means(self) -> NDArray[np.float32]:
        """[MCU, component]: the mean level."""
        components = self.geometry.slot_components
        shares = np.eye(components[-1] + 1)[components] / np.bincount(components)
        return self.blocks.levels @ shares.astype(np.float32)

    def closes_at(self, end: int) -> bool:
        """Whether the MCU before `end` is the last, and ends right at the scan's closing marker."""
        return bool(end == len(self) and self.scan.closed and self.walk.clean_stops[-1])


def read_stream(data: bytes, header: Header) -> Stream:
    scan = read_scan(data, header)
    total = header.frame.mcu_count
    capacity = total + total // 2 + _SURPLUS_MCUS
    walk = walk_scan(scan, total, capacity)
    sound = walk.fits(scan, total) and len(scan.strays) == 0
    if (blanked := _without_dead_zeros(scan, header, walk, sound)) is not scan:
        scan, walk, sound = blanked, walk_scan(blanked, total, capacity), False
    if not sound and can_slip(header):
        walk = in_phase(scan, walk)

    count = len(walk.starts)
    followed = walk.mcus_before_stop[:-1] < count
    after_marker = walk.mcus_before_stop[:-1][followed]
    breaks = walk.first_tries != walk.starts
    markers = np.full(count, NO_MARKER)
    markers[after_marker] = scan.bits.stop_numbers[:-1][followed]
    markers[breaks] = NO_MARKER
    breaks[after_marker[~walk.clean_stops[:-1][followed]]] = True

    geometry = frame_geometry(header)
    scores = _learn_scores(header, walk, breaks)
    levels = accumulate_levels(walk, scan.coding).astype(np.float32)
    levels *= geometry.steps[geometry.slot_components, 0]
    blocks = Blocks(walk.coefficients, levels, np.empty((*levels.shape, EDGE_VALUES), np.float32))
    evidence, joins = np.empty_like(levels), np.zeros(count, np.float32)
    _weigh(blocks, geometry, scores, breaks, evidence, joins)
    return Stream(
        header, scan, walk, geometry, scores, blocks, markers, breaks, evidence, joins, sound
    )


def _without_dead_zeros(scan: Scan, header: Header, walk: Walk, sound: bool) -> Scan:
    """Zeros decode without error, so turn long runs of them into ones, which never do."""
    # With tables fitted to the picture, zeros may spell the flat blocks of a clear sky.
    zeros_are_flat = all(table.symbols[:1] == b"\0" for table in header.coding_tables()[1::2])
    if sound and zeros_are_flat:
        return scan
    shortest = 480 if zeros_are_flat else 32
    data = scan.bits.data[: walk.ends[-1] // 8] if sound else scan.bits.data  # padding is harmless
    edges = np.flatnonzero(np.diff(data == 0, prepend=False, append=False)).reshape(-1, 2)
    dead = edges[edges[:, 1] - edges[:, 0] >= shortest]
    if len(dead) == 0:
        return scan
    data = scan.bits.data.copy()
    for start, end in dead.tolist():
        data[start + 1 : end] = 0xFF  # the first byte may still be picture data
    return replace(scan, bits=scan.bits._replace(data=data))


def _learn_scores(header: Header, walk: Walk, breaks: NDArray[np.bool_]) -> Scores:
    lengths = encoding_lookup(header.coding_tables()) & 0xFF
    # Garbage precedes and follows a failure.
    failures = np.concatenate([np.zeros(5, np.int64), np.cumsum(np.pad(breaks, (0, 4)))])
    trusted = np.flatnonzero(failures[9:] == failures[:-9])
    components = header.frame.slot_components
    symbols = learn_symbol_scores(walk.coefficients, trusted, components, lengths[1::2])
    dc_costs = np.log(2) * (lengths[0::2, :12] + np.arange(12))
    return Scores(symbols, dc_costs.astype(np.float32))


@kernel
def dc_cost(scores: Scores, component: int, difference: int) -> float:
    return scores.dc_costs[component, _DC_SIZES[abs(difference)]]


@kernel
def _weigh(
    blocks: Blocks,
    geometry: Geometry,
    scores: Scores,
    breaks: NDArray[np.bool_],
    evidence: NDArray[np.float32],
    joins: NDArray[np.float32],
) -> None:
    """Score each block by its symbols, and by its seams to the left and above within its MCU."""
    for mcu in range(len(evidence)):
        for slot in range(len(geometry.slot_components)):
            component = geometry.slot_components[slot]
            block, edges = blocks.coefficients[mcu, slot], blocks.edges[mcu, slot]
            measure_edges(block, geometry.steps[component], edges)
            before = previous_last(blocks.coefficients, mcu, slot, geometry.slot_components)
            score = symbol_score(block, before, scores.symbols[component], 0.0)
            weight = weighted_step = 0.0
            for side in (TOP, LEFT):
                outside = geometry.leaves_mcu[slot, side]
                if outside and (side == TOP or mcu == 0 or breaks[mcu]):
                    continue
                beside = (
                    mcu + geometry.neighbour_steps[slot, side],
                    geometry.neighbour_slots[slot, side],
                )
                other = blocks.edges[beside]
                shape = shape_score(edges, other, side, geometry.noise[component])
                variance = level_variance(
                    seam_roughness(edges, other, side), geometry.noise[component]
                )
                step = blocks.levels[mcu, slot] + side_level(edges, side)
                step -= blocks.levels[beside] + side_level(other, side ^ 1)
                if outside:
                    joins[mcu] += shape + level_score(step, variance)
                score += 0.5 * shape
                weight += 1 / variance
                weighted_step += step / variance
            if weight > 0:
                level = log_density(weighted_step / weight, 1 / weight)
                level += np.log(geometry.steps[component, 0]) + dc_cost(scores, component, block[0])
                score += max(level, -_WORST_LEVEL_SCORE)
            evidence[mcu, slot] = score
