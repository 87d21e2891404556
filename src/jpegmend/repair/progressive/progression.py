"""Reading a progressive picture: sound scans as they stand, and the others run by run."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header
from jpegmend.jpeg.progressive import Intervals
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.jpeg.scans import UNCODED, Scans
from jpegmend.repair.model.band_context import band_reader, reading_rank
from jpegmend.repair.model.bands import BandReader
from jpegmend.repair.model.level_seams import measure_seams
from jpegmend.repair.progressive.between_cores import place_between_cores
from jpegmend.repair.progressive.level_steps import Coded, split_at_steps
from jpegmend.repair.progressive.levels import Pieces, level_pieces
from jpegmend.repair.progressive.outlines import find_outlines
from jpegmend.repair.progressive.patches import garbled_patches, is_misread
from jpegmend.repair.progressive.runs import Placer
from jpegmend.repair.progressive.stand_ins import positions_in, reader_over_gaps
from jpegmend.repair.progressive.stretches import (
    NO_OUTLINE,
    Placement,
    Stretch,
    Terrain,
    lengths_before,
)
from jpegmend.repair.progressive.walls import wall_off_dead_runs
from jpegmend.storage.damage import Span

_FREE_EFFORT = 3_000_000  # blocks read on trial
_EFFORT_PER_BYTE = 40
_SURE_GAIN = 60.0  # bits, for a run that only the picture holds in place
_SURE_LEVEL = 2.0  # grey levels
_BESIDE = 4  # blocks
_GARBLED_BLOCKS = 32  # that a first scan may have kept before a gap
_FIRST_AC = np.uint64(2)


class Progression:
    """Arrays are indexed by block. In a mask, bit k stands for zigzag position k."""

    def __init__(self, data: bytes, header: Header, scans: Scans) -> None:
        self._header, frame = header, header.frame
        count = frame.mcu_count * frame.blocks_per_mcu
        self.blocks = np.zeros((count, 64), np.int16)
        uncoded = (scans.lowest_bits == UNCODED).astype(np.uint64) << np.arange(64, dtype=np.uint64)
        self.absent = np.tile(uncoded.sum(axis=1)[frame.slot_components], frame.mcu_count)  # masks
        self.spoilt = np.zeros(count, np.uint64)  # masks of those that lack any bit
        self.doubted = np.zeros(count, np.bool_)  # they may hold garbage
        self.adjusted = np.zeros(count, np.bool_)
        self.damaged_bytes: list[Span] = []
        self.is_sure = True
        self._pieces = Pieces(np.zeros(count, np.int64), np.zeros(count, np.bool_))
        self._is_garbled = False  # whether there is damage that does not explain itself
        self._suspects = np.zeros(count, np.bool_)  # a step in level may well begin there
        self._effort = np.array([_FREE_EFFORT + _EFFORT_PER_BYTE * len(data)])
        self._read([ScanBits(data, frame, scan) for scan in scans.usable])

    @property
    def lost(self) -> NDArray[np.bool_]:
        """Not even the level is known."""
        return self.absent & np.uint64(1) != 0

    @property
    def blurred(self) -> NDArray[np.bool_]:
        return self.absent & _FIRST_AC != 0

    def _read(self, scans: list[ScanBits]) -> None:
        soundness = {}
        for bits in (bits for bits in scans if not bits.refines):
            if bits.codes_levels:
                numbers = np.arange(len(bits.order))
                self._pieces.firsts[bits.order] = numbers - numbers % bits.restart_blocks
            soundness[bits] = bits.read(self.blocks)
            del bits.coding  # half a megabyte
        self._outlines, self.is_sure = find_outlines(self._header.frame, soundness)
        sound_scans = [bits for bits, sound in soundness.items() if sound.all()]
        sound_scans = [bits for bits in sound_scans if bits not in self._outlines]
        pending = sorted((bits for bits in scans if bits not in sound_scans), key=reading_rank)
        self._place_roughly([bits for bits in pending if not bits.refines])
        for bits in pending:
            self._mend(bits, is_final=True)
        # Garbage that holds the right number of blocks breaks no rule, unless a refinement follows.
        for bits in sound_scans if self._is_garbled else ():
            if bits.codes_levels or bits.scan.header.bit == 0:
                self._inspect(bits)
                del bits.coding
        self._level(bits for bits in scans if bits.codes_levels and not bits.refines)

    def _place_roughly(self, first_scans: list[ScanBits]) -> None:
        """Damaged first scans are each other's context."""
        for bits in first_scans:
            self._remove(bits)
            self._add_runs(bits, [run[:4] for run in self._outlines.get(bits, NO_OUTLINE).runs])
            del bits.coding
        for bits in first_scans if len(first_scans) > 1 else ():
            if bits not in self._outlines:
                self._mend(bits, is_final=False)

    def _remove(self, first_scan: ScanBits) -> None:
        first_scan.take_back(self.blocks)
        self.absent[first_scan.order] |= _mask(first_scan)

    def _mend(self, bits: ScanBits, is_final: bool) -> None:
        if not bits.refines:
            self._remove(bits)
        sound = bits.read(self.blocks) & (bits not in self._outlines)
        if self._is_garbled and bits.refines and not bits.codes_levels and sound.tolist() == [True]:
            with self._reader_without(bits) as reader:
                sound[0] = not is_misread(reader, bits)
        if not sound.all():
            self._place(bits, sound, is_final)
        elif not bits.refines:
            self.absent[bits.order] &= ~_mask(bits)
        del bits.coding

    @contextmanager
    def _reader_without(self, bits: ScanBits) -> Iterator[BandReader]:
        """For a scan that has been read: it is taken out of the picture for a time."""
        values = self.blocks[bits.order, bits.band]
        bits.take_back(self.blocks)
        yield band_reader(self._header, bits, self.blocks, self.blurred)
        self.blocks[bits.order, bits.band] = values

    def _place(self, bits: ScanBits, sound: NDArray[np.bool_], is_final: bool) -> None:
        order, mask = bits.order, _mask(bits)
        as_it_stands = self.blocks[order]
        bits.take_back(self.blocks)
        if bits.refines or bits.codes_levels:
            reader = band_reader(self._header, bits, self.blocks, self.blurred)
        else:
            reader = reader_over_gaps(self._header, bits, self.blocks, self.absent)
        reader.around.own[:] = as_it_stands
        reader.around.known[:] = np.repeat(sound, bits.intervals.ends - bits.intervals.firsts)
        readable, lengths = self.spoilt[order] & mask == 0, lengths_before(bits, self.blocks)
        terrain = Terrain(bits.data, readable, self._effort, lengths)
        placer = Placer(reader, bits, terrain, self._outlines.get(bits, NO_OUTLINE))
        walls = wall_off_dead_runs(bits, self.blocks, self.blurred, placer.outline.cores)
        parts = np.stack(bits.intervals, axis=1)
        kept = parts[sound].tolist()
        for index in np.flatnonzero(~sound).tolist():
            first, end, start, stop = parts[index].tolist()
            stretch = Stretch(first, end, start, stop, bits.closed or index + 1 < len(parts))
            placement = place_between_cores(placer, stretch, walls)
            kept += [run[:4] for run in placement.runs]
            if is_final:
                self._note_runs(bits, stretch, placement)
                self._note_gaps(bits, stretch, placement, terrain, walls)
        is_read = self._add_runs(bits, kept)
        if bits.refines and not bits.codes_levels:
            self._widen_gaps(bits, is_read, readable)
        if is_final:
            self.spoilt[order[~is_read]] |= mask

    def _widen_gaps(
        self, bits: ScanBits, is_read: NDArray[np.bool_], readable: NDArray[np.bool_]
    ) -> None:
        """A refinement that breaks off just before a first scan's gap shows where that began."""
        for first in (np.flatnonzero(is_read[:-1] & ~is_read[1:]) + 1).tolist():
            ahead = slice(first, first + _GARBLED_BLOCKS)
            end = first + int(np.argmax(is_read[ahead] | ~readable[ahead]))
            if not readable[end]:
                own, lacking = bits.order[first:end], self.absent[bits.order[end]] & _mask(bits)
                self.blocks[own] *= ~positions_in(lacking)
                self.absent[own] |= lacking

    def _add_runs(self, bits: ScanBits, parts: Sequence[Sequence[int]]) -> NDArray[np.bool_]:
        """Returns which of the scan's blocks they hold."""
        order, runs = bits.order, Intervals(*np.array(parts, np.int64).reshape(-1, 4).T.copy())
        bits.read_parts(self.blocks, runs)
        edges = np.bincount(runs.firsts, minlength=len(order) + 1)
        edges -= np.bincount(runs.ends, minlength=len(order) + 1)
        is_read = np.cumsum(edges)[:-1] > 0
        if not bits.refines:
            self.absent[order[is_read]] &= ~_mask(bits)
        return is_read

    def _note_runs(self, bits: ScanBits, stretch: Stretch, placement: Placement) -> None:
        for doubt in placement.doubts:
            self.doubted[bits.order[doubt]] = True
        for run, gain in zip(placement.runs, placement.gains, strict=True):
            if run.start > stretch.start or run.first > stretch.first:
                own = bits.order[run.first : run.end]
                self.adjusted[own] = True
                self.is_sure &= bits.refines or run.end == stretch.end or gain > _SURE_GAIN
                if bits.codes_levels and not bits.refines:
                    self._pieces.firsts[own], self._pieces.floating[own] = run.first, True

    def _note_gaps(
        self,
        bits: ScanBits,
        stretch: Stretch,
        placement: Placement,
        terrain: Terrain,
        walls: NDArray[np.int64],
    ) -> None:
        runs, count = placement.runs, len(bits.order)
        befores = [(stretch.first, stretch.start), *((run.end, run.stop) for run in runs)]
        afters = [*((run.first, run.start) for run in runs), (stretch.end, stretch.stop)]
        gaps = [
            (first, end, start, stop)
            for (first, start), (end, stop) in zip(befores, afters, strict=True)
            if first < end or stop - start >= 8 or (start < stop and end < stretch.end)
        ]
        for first, end, start, stop in gaps or [stretch[:4]]:
            is_cut = not stretch.closed and end == count
            # Where an earlier scan has a gap, sound bytes of this one cannot be read.
            if is_cut or terrain.readable[max(first - _BESIDE, 0) : end + _BESIDE].all():
                low, high = bits.file_offsets(np.array([start, stop + 7])).tolist()
                self.damaged_bytes.append((low, high))
                is_dead = ((walls[:, 0] < stop) & (walls[:, 1] > start)).any()
                self._is_garbled |= not (is_cut or is_dead)

    def _inspect(self, bits: ScanBits) -> None:
        with self._reader_without(bits) as reader:
            patches = garbled_patches(reader, bits)
        for patch, is_plain in patches:
            own = bits.order[patch]
            self.doubted[own] = True
            if is_plain and not bits.codes_levels:
                self.blocks[own, bits.band] = 0
                self.absent[own] |= _mask(bits)
            elif bits.codes_levels:
                self._suspects[own], self.is_sure = True, False

    def _level(self, scans: Iterable[ScanBits]) -> None:
        header, frame = self._header, self._header.frame
        all_seams = measure_seams(header, self.blocks, self.blurred)
        for bits in scans:
            for c in bits.scan.header.components:
                grid, unit = frame.block_grid(c), 1 << bits.scan.header.bit
                rows = frame.components[c].vertical if len(bits.scan.header.components) > 1 else 1
                numbers = np.full(len(self.blocks), -1)
                numbers[bits.order] = np.arange(len(bits.order))
                numbers = np.where(self.lost[grid], -1, numbers[grid])
                levels, grey = self.blocks[grid, 0], header.quantisation[c, 0] / 8
                pieces = Pieces(self._pieces.firsts[grid], self._pieces.floating[grid])
                coded = Coded(numbers, rows, unit, grey, self._suspects[grid], self._is_garbled)
                unsure = split_at_steps(levels, all_seams[c], pieces, coded)
                if unsure.any():
                    self.absent[grid[unsure]] |= np.uint64(1)
                    self.damaged_bytes.append((bits.scan.start, bits.scan.end))
                if pieces.floating.any():
                    known = (numbers >= 0) & ~unsure
                    spread = level_pieces(levels, all_seams[c], pieces, known, unit, grey)
                    self.blocks[grid, 0] = levels
                    self.adjusted[grid] |= pieces.floating
                    self.is_sure &= spread < _SURE_LEVEL


def _mask(bits: ScanBits) -> np.uint64:
    return np.uint64((1 << bits.band.stop) - (1 << bits.band.start))
