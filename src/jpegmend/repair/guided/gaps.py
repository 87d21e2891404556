"""Narrowing each gap between runs from whole MCUs to the blocks that are really gone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.guided.bridge import MAX_BLOCKS, Bridge, Bridged, Gap
from jpegmend.repair.guided.canvas import Canvas
from jpegmend.repair.guided.layout import Layout, Seams
from jpegmend.repair.guided.seams import level_scores
from jpegmend.repair.guided.stream import Stream

_MARGIN = 2  # MCUs at each end of a run that are judged again block by block
_SURE = 10.0  # nats that the blocks beyond one must add before it passes as original
_CIPHER_BLOCK_BITS = 128  # in CBC, one more bit is wrong within this far after the garbage


class Damage(NamedTuple):
    doubtful: NDArray[np.bool_]  # [MCU, slot]: kept, but so near damage that they may be wrong
    bit_ranges: list[tuple[int, int]]


class _Core(NamedTuple):
    """The part of a run that is beyond doubt."""

    first: int  # in the stream
    end: int
    position: int

    @property
    def end_position(self) -> int:
        return self.position + self.end - self.first


def narrow_gaps(
    stream: Stream, layout: Layout, seams: Seams, canvas: Canvas, pinned: bool
) -> Damage:
    """Judge the blocks around every cut, and update the canvas."""
    frame = stream.header.frame
    cores = _cores(stream, layout, seams, pinned)
    canvas.known[:] = False
    for core in cores:
        canvas.known[core.position : core.end_position] = True
    bridge = Bridge(stream, canvas)
    damage = Damage(np.zeros_like(canvas.known), [])
    top, bottom = _Core(0, 0, 0), _Core(len(stream), len(stream), frame.mcu_count)
    for before, after in zip([top, *cores], [*cores, bottom], strict=True):
        gap = _gap(stream, before, after, readable=pinned or before is not top)
        untouched = gap.first_block == gap.end_block and gap.first_bit >= gap.end_bit
        if untouched and (before is top or after is bottom):
            continue
        neighbours = [mcu for mcu in (before.end - 1, after.first) if 0 <= mcu < len(stream)]
        near = np.clip(np.add.outer(neighbours, (-1, 0, 1)), 0, len(stream) - 1).astype(np.int64)
        mcu_bits = (stream.walk.ends[near] - stream.walk.starts[near]).max(initial=0)
        won = bridge.close(
            gap, *_predictors(stream, canvas, before, after), mcu_bits / frame.blocks_per_mcu
        )
        _note_damage(gap, won, damage)
    return damage


def _cores(stream: Stream, layout: Layout, seams: Seams, pinned: bool) -> list[_Core]:
    columns, interval = stream.geometry.mcu_columns, stream.header.restart_interval
    levels = np.clip(level_scores(seams.steps, 1 / np.maximum(seams.weights, 1e-9)), -6, 1).sum(
        axis=1
    )
    fits = np.clip(seams.fits + levels, -8, 3)
    fits[:-columns] += fits[columns:]
    cores = []
    for position, first, end in zip(
        layout.positions.tolist(),
        layout.runs.firsts.tolist(),
        layout.runs.ends.tolist(),
        strict=True,
    ):
        own = fits[position : position + end - first]
        head, tail = _misfit_length(own[:columns]), _misfit_length(own[::-1][:columns])
        is_anchor = first == 0 or stream.closes_at(end)
        if max(head, tail) >= max(len(own) - 1, 3) and not is_anchor:
            continue  # another file's data
        head, tail = head + _MARGIN, tail + _MARGIN
        if first == position == 0 and pinned:
            head = 0
        if stream.closes_at(end) and position + len(own) == len(fits):
            tail = 0
        if interval:  # levels cannot be carried across a restart marker
            head = _before_marker(head, -position % interval)
            tail = _before_marker(tail, (position + len(own) - 1) % interval + 1)
        excess = max(head + tail + 1 - len(own), 0)
        given_back = min(head, max(excess // 2, excess - tail))
        head, tail = head - given_back, tail - (excess - given_back)
        cores.append(_Core(first + head, end - tail, position + head))
    return cores


def _before_marker(trimmed: int, distance: int) -> int:
    return min(trimmed, max(distance - 1, 0))


def _misfit_length(fits: NDArray[np.floating]) -> int:
    """How many MCUs at the start don't belong among their neighbours."""
    return int(np.append(-3, np.cumsum(fits + 1)).argmin())


def _gap(stream: Stream, before: _Core, after: _Core, readable: bool) -> Gap:
    walk, bits = stream.walk, stream.scan.bits
    slots, interval = stream.header.frame.blocks_per_mcu, stream.header.restart_interval
    first_bit = int(walk.ends[before.end - 1]) if before.end else 0
    stop = int(np.searchsorted(bits.stops, first_bit))
    due = (interval and before.end_position % interval == 0) or stop == len(bits.stops) - 1
    if before.end and due and first_bit >= min(bits.padding_starts[stop], bits.stops[stop] - 7):
        first_bit, stop = int(bits.stops[stop]), min(stop + 1, len(bits.stops) - 1)
    has_end = after.end > after.first
    end_bit = int(walk.starts[after.first]) if has_end else stream.scan.bit_count
    passed = int(np.searchsorted(bits.stops, end_bit, "right"))
    forward = backward = after.position - before.end_position
    if interval:
        forward = min(forward, interval - before.end_position % interval)
        backward = min(backward, after.position % interval)
    return Gap(
        before.end_position * slots,
        first_bit,
        min(forward * slots, MAX_BLOCKS) if readable else 0,
        after.position * slots,
        end_bit,
        min(backward * slots, MAX_BLOCKS) if has_end else 0,
        max(first_bit, int(bits.stops[passed - 1]) if passed else 0),
        min(end_bit, int(bits.stops[stop])),
    )


def _predictors(
    stream: Stream, canvas: Canvas, before: _Core, after: _Core
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The DC of each component's last block before the gap, and of its last block inside it."""
    components, interval = stream.geometry.slot_components, stream.header.restart_interval
    firsts = np.flatnonzero(np.diff(components, prepend=-1))
    ahead, behind = np.zeros((2, len(firsts)), np.int64)
    if before.end and not (interval and before.end_position % interval == 0):
        ahead[:] = canvas.coefficients[before.end_position - 1, np.roll(firsts, -1) - 1, 0]
    if after.end > after.first:
        behind[:] = canvas.coefficients[after.position, firsts, 0]
        behind -= stream.blocks.coefficients[after.first, firsts, 0]
    return ahead, behind


def _note_damage(gap: Gap, won: Bridged, damage: Damage) -> None:
    ahead, behind = len(won.forward_bits) - 1, len(won.backward_bits) - 1
    sure_ahead = _sure_blocks(won.forward_totals)
    clear = int(np.sum(won.backward_bits >= won.backward_bits[-1] + _CIPHER_BLOCK_BITS))
    sure_behind = min(_sure_blocks(won.backward_totals), max(clear - 1, 0))
    doubtful = damage.doubtful.ravel()
    doubtful[gap.first_block + sure_ahead : gap.first_block + ahead] = True
    doubtful[gap.end_block - behind : gap.end_block - sure_behind] = True
    damage.bit_ranges.append(
        (int(won.forward_bits[sure_ahead]), int(won.backward_bits[sure_behind]))
    )


def _sure_blocks(totals: NDArray[np.float64]) -> int:
    return int(np.flatnonzero(np.append(True, totals[1:] < totals[-1] - _SURE))[-1])
