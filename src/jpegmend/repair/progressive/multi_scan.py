"""Recovering a picture that is spread over several scans."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import tee
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg import markers
from jpegmend.jpeg.assemble import moved_to
from jpegmend.jpeg.dead_runs import dead_runs
from jpegmend.jpeg.errors import MalformedError
from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.header import Header, parse_header
from jpegmend.jpeg.scans import UNCODED, CodedScan, Scans, block_order
from jpegmend.repair.faults import Fault
from jpegmend.repair.guided.anchor import anchor_levels
from jpegmend.repair.guided.fill import estimate_lost_blocks
from jpegmend.repair.guided.single_scan import SingleScan
from jpegmend.repair.header.quantisation import has_wrong_steps, mend_steps
from jpegmend.repair.miniature import Miniature
from jpegmend.repair.model.level_seams import measure_seams, slopes_from_levels
from jpegmend.repair.output import write_image
from jpegmend.repair.progressive.levels import levels_in_holes
from jpegmend.repair.progressive.progression import Progression
from jpegmend.repair.rebuilt import Damage, Rebuilt
from jpegmend.report import merge_spans
from jpegmend.storage.damage import Span

_SAMPLED_MCUS = 4096
_LARGEST_COEFFICIENT = 1023  # a sequential scan can code these, and any difference of two
_UNSURE = Fault(
    "the place or level of a part after the damage is uncertain", "", "repaired", doubtful=True
)


class Layers(NamedTuple):
    """What the scans gave. Arrays are indexed [MCU, slot]."""

    coefficients: NDArray[np.int16]
    lost: NDArray[np.bool_]  # not even the level is known
    coarse: NDArray[np.bool_]  # something is missing, if only the last bit of one coefficient
    adjusted: NDArray[np.bool_]  # the place or level of some part is inferred
    absent: NDArray[np.uint64]  # bit k is set if no scan gave zigzag position k
    damaged_bytes: list[Span]
    is_sure: bool = True


class MultiScan:
    def __init__(self, data: bytes, header: Header, scans: Scans) -> None:
        self._data, self._stated, self._scans = data, header, scans

    @property
    def damaged(self) -> bool:
        spans, closed, faults, *_ = self.damage()
        return bool(spans or faults or not closed)

    def damage(self) -> Damage:
        spans, closed = self._layers.damaged_bytes, self._scans.end is not None
        inner = spans if closed else spans[:-1]
        explained = bool(spans) and all(dead_runs(self._data, *span) for span in inner)
        return Damage(spans, closed, self._mended[1], explained=explained)

    def rebuild(self, previews: Iterable[Miniature]) -> Rebuilt:
        header, layers = self._mended[0], self._layers
        lost = layers.lost & ~layers.coefficients[:, :, 1:].any(axis=2)
        previews, spare_previews = tee(previews)
        preview = None if lost.all() else fill_layers(header, layers, previews)
        end = self._scans.end or len(self._data)
        damage = self.damage()
        if not layers.is_sure:
            damage = damage._replace(faults=[*damage.faults, _UNSURE])
        rebuilt = Rebuilt(
            header, layers.coefficients, lost, layers.coarse, layers.adjusted, damage, preview, end
        )
        may_hold_garbage = header.frame.progressive and damage.spans and not lost.all()
        return _judged_whole(rebuilt, spare_previews) if may_hold_garbage else rebuilt

    @cached_property
    def _layers(self) -> Layers:
        return read_layers(self._data, self._stated, self._scans)

    @cached_property
    def _mended(self) -> tuple[Header, list[Fault]]:
        return mend_quantisation(self._stated, self._layers)


def _judged_whole(rebuilt: Rebuilt, previews: Iterable[Miniature]) -> Rebuilt:
    """Garbage that passes in its own scan may show once all scans are put together."""
    jpeg = write_image(rebuilt)
    whole = SingleScan(jpeg, parse_header(jpeg))
    if not whole.damaged:
        return rebuilt
    again = whole.rebuild(previews)
    estimated = rebuilt.estimated | again.estimated
    faults = list(dict.fromkeys([*rebuilt.damage.faults, _UNSURE]))
    return rebuilt._replace(
        coefficients=again.coefficients,
        lost=rebuilt.lost | again.lost,
        estimated=estimated,
        adjusted=(rebuilt.adjusted | again.adjusted) & ~estimated,
        damage=rebuilt.damage._replace(faults=faults),
    )


def read_layers(data: bytes, header: Header, scans: Scans) -> Layers:
    frame = header.frame
    read = _read_progressive if frame.progressive else _read_sequential
    layers = read(data, header, scans)
    damaged, lost, coarse = layers.damaged_bytes + scans.unreadable, layers.lost, layers.coarse
    lost |= scans.lowest_bits[frame.slot_components, 0] == UNCODED
    # An encoder is free to leave bits or whole bands out, but not to leave the levels out.
    if (damaged or scans.end is None or lost.any()) and scans.lowest_bits.any():
        coarse |= scans.lowest_bits[frame.slot_components].any(axis=1)
        damaged = damaged or [(scans.end or len(data),) * 2]
    return layers._replace(coarse=coarse | lost, damaged_bytes=merge_spans(damaged))


def mend_quantisation(header: Header, layers: Layers) -> tuple[Header, list[Fault]]:
    """Wrong steps show only in the coefficients, which takes all scans."""
    frame, steps, faults = header.frame, header.quantisation.copy(), []
    middle = max(frame.mcu_count - _SAMPLED_MCUS, 0) // 2
    for c, row in enumerate(header.quantisation):
        blocks = layers.coefficients[middle : middle + _SAMPLED_MCUS, frame.slots(c)].copy()
        blocks[..., 0] = np.diff(blocks[..., 0].ravel(), prepend=0).reshape(blocks.shape[:2])
        if has_wrong_steps(row, blocks):
            steps[c], fault = mend_steps(row, [])
            faults.append(fault)
    return replace(header, quantisation=steps), list(dict.fromkeys(faults))


def fill_layers(header: Header, layers: Layers, previews: Iterable[Miniature]) -> int | None:
    """Estimate what is missing, in place. Returns the index of the preview that helped."""
    frame, coefficients, lost = header.frame, layers.coefficients, layers.lost
    if not frame.progressive:
        return estimate_lost_blocks(header, coefficients, lost, previews) if lost.any() else None
    preview = _fill_levels(header, layers, previews) if lost.any() else None
    blocks = coefficients.reshape(-1, 64)
    for c, steps in enumerate(header.quantisation if layers.damaged_bytes else ()):
        grid = block_order(frame, (c,))[..., 0]
        absent = layers.absent.ravel()[grid][..., None] >> np.arange(1, 6, dtype=np.uint64) & 1
        slopes = np.rint(slopes_from_levels(blocks[grid, 0], steps)[..., 1:])
        blocks[grid, 1:6] = np.where(absent & (blocks[grid, 1:6] == 0), slopes, blocks[grid, 1:6])
    np.clip(blocks, -_LARGEST_COEFFICIENT - (np.arange(64) == 0), _LARGEST_COEFFICIENT, out=blocks)
    return preview


def _fill_levels(header: Header, layers: Layers, previews: Iterable[Miniature]) -> int | None:
    frame, coefficients, lost = header.frame, layers.coefficients, layers.lost
    blurred = layers.absent & np.uint64(2) != 0
    detailed = lost & (coefficients[:, :, 1:].any(axis=2) | ~blurred)
    detail = coefficients[detailed]
    preview = estimate_lost_blocks(header, coefficients, lost, previews)
    detail[:, 0] = coefficients[detailed, 0]
    coefficients[detailed] = detail
    blocks = coefficients.reshape(-1, 64)
    for c, seams in enumerate(measure_seams(header, blocks, blurred.ravel())):
        if detailed[:, frame.slots(c)].any():
            grid, step = frame.block_grid(c), header.quantisation[c, 0]
            holes = lost.ravel()[grid]
            levels = levels_in_holes(blocks[grid, 0], seams, holes, guided=preview is not None)
            blocks[grid[holes], 0] = np.rint(np.clip(levels[holes], -1024 / step, 1016 / step))
    if preview is None and lost.all():
        anchor_levels(header, coefficients, ~lost)
    return preview


def _read_progressive(data: bytes, header: Header, scans: Scans) -> Layers:
    read = Progression(data, header, scans)
    shape = (header.frame.mcu_count, header.frame.blocks_per_mcu)
    return Layers(
        read.blocks.reshape(*shape, 64),
        read.lost.reshape(shape),
        ((read.spoilt != 0) | read.doubted).reshape(shape),
        read.adjusted.reshape(shape),
        read.absent.reshape(shape),
        read.damaged_bytes,
        read.is_sure and not read.lost.all(),
    )


def _read_sequential(data: bytes, header: Header, scans: Scans) -> Layers:
    """Each scan is repaired as a picture of its own."""
    frame = header.frame
    coefficients = np.zeros((frame.mcu_count, frame.blocks_per_mcu, 64), np.int16)
    lost, estimated, adjusted = np.zeros((3, *coefficients.shape[:2]), np.bool_)
    damaged: list[Span] = []
    is_sure = True
    for scan in scans.usable:
        grid = block_order(frame, scan.header.components)
        closed = data[: scan.end] + (markers.END_OF_IMAGE if scan.end < len(data) else b"")
        try:
            repair = SingleScan(closed, _header_of_scan(header, scan, grid)).rebuild(())
        except MalformedError:  # its Huffman table is lost
            lost.ravel()[grid] = True
            damaged.append((scan.start, scan.end))
            continue
        coefficients.reshape(-1, 64)[grid.ravel()] = repair.coefficients.reshape(-1, 64)
        lost.ravel()[grid.ravel()] = repair.lost.ravel()
        estimated.ravel()[grid.ravel()] = repair.estimated.ravel()
        adjusted.ravel()[grid.ravel()] = repair.adjusted.ravel()
        damaged += repair.damage.spans
        is_sure &= not any(fault.doubtful for fault in repair.damage.faults)
    absent = np.zeros(lost.shape, np.uint64)
    return Layers(coefficients, lost, estimated, adjusted, absent, damaged, is_sure)


def _header_of_scan(header: Header, scan: CodedScan, grid: NDArray[np.int64]) -> Header:
    own = list(scan.header.components)
    components = tuple(header.frame.components[c] for c in own)
    if len(own) == 1:
        components = (components[0]._replace(horizontal=1, vertical=1),)
    unit = Frame(1, 1, components)
    alone = replace(
        header,
        frame=Frame(grid.shape[1] * unit.mcu_width, grid.shape[0] * unit.mcu_height, components),
        colour_space="grey" if len(own) == 1 else header.colour_space,
        quantisation=header.quantisation[own],
        huffman=scan.huffman,
        restart_interval=scan.restart_interval,
        scan=scan.header._replace(components=tuple(range(len(own)))),
    )
    return moved_to(alone, scan.start)
