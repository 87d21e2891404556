"""Reading a progressive picture: sound scans as they stand, and the others run by run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header
from jpegmend.jpeg.progressive import Intervals
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.jpeg.scans import UNCODED, Scans
from jpegmend.repair.edits import NO_EDITS, Edits
from jpegmend.repair.model.band_context import band_reader, reading_rank
from jpegmend.repair.model.bands import BandReader
from jpegmend.repair.place.progressive.between_cores import place_between_cores
from jpegmend.repair.place.progressive.constraints import given_cores
from jpegmend.repair.place.progressive.outlines import find_outlines
from jpegmend.repair.place.progressive.patches import garbled_patches, is_misread
from jpegmend.repair.place.progressive.runs import Placer
from jpegmend.repair.place.progressive.stand_ins import reader_over_gaps
from jpegmend.repair.place.progressive.stretches import (
    NO_OUTLINE,
    BitRun,
    Outline,
    Placement,
    Stretch,
    Terrain,
    lengths_before,
)
from jpegmend.repair.place.progressive.walls import wall_off_dead_runs
from jpegmend.repair.solution import SURE, positions_in
from jpegmend.repair.thresholds.progressive import PROGRESSION
from jpegmend.storage.damage import Span

_FREE_EFFORT = 3_000_000  # blocks read on trial
_EFFORT_PER_BYTE = 40
_FIRST_AC = np.uint64(2)


class Kept(NamedTuple):
    run: BitRun
    floats: bool = False
    margin: float = SURE


@dataclass
class Finding:
    """What became of one scan. That is enough to read it again without any search."""

    kept: list[Kept] = field(default_factory=list)
    sound: NDArray[np.bool_] | None = None  # per interval, if the scan needed a closer look
    placements: dict[int, Placement] = field(default_factory=dict)  # of the other intervals
    walls: NDArray[np.int64] = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    patches: list[tuple[slice, bool]] = field(default_factory=list)  # see `garbled_patches`


class Progression:
    """Arrays are indexed by block. In a mask, bit k stands for zigzag position k."""

    def __init__(
        self,
        data: bytes,
        header: Header,
        scans: Scans,
        holes: Sequence[Span] = (),
        edits: Edits = NO_EDITS,
        earlier: "Progression | None" = None,
    ) -> None:
        """Nothing is read until `as_it_stands` or `placed` is called, once.

        Under `edits`, scans that they have no bearing on are read as in the `earlier` one.
        """
        self._header, frame = header, header.frame
        count = frame.mcu_count * frame.blocks_per_mcu
        self.blocks = np.zeros((count, 64), np.int16)
        uncoded = (scans.lowest_bits == UNCODED).astype(np.uint64) << np.arange(64, dtype=np.uint64)
        self.absent = np.tile(uncoded.sum(axis=1)[frame.slot_components], frame.mcu_count)  # masks
        self.spoilt = np.zeros(count, np.uint64)  # masks of those that lack any bit
        self.doubted = np.zeros(count, np.bool_)  # they may hold garbage
        self.damaged_bytes: list[Span] = []
        self.flips = 0  # gaps that do not explain themselves
        self._effort = np.array([_FREE_EFFORT + _EFFORT_PER_BYTE * len(data)])
        self.all_bits = [ScanBits(data, frame, scan) for scan in scans.usable]
        self.findings = [Finding() for _ in self.all_bits]
        self._found = dict(zip(self.all_bits, self.findings, strict=True))
        self._edits = edits
        self._earlier = dict(zip(self.all_bits, earlier.findings, strict=True)) if earlier else {}
        self._edited = {bits for bits in self.all_bits if _is_edited(bits, edits)}
        self._replayed = {bits for bits in self._earlier if not self._builds_on_edit(bits)}
        struck = [*holes, *(one[1:] for one in (*edits.splits, *edits.dropped))]
        for bits in self.all_bits:
            for start, end in struck:
                if bits.scan.start < max(end, start + 1) and start < bits.scan.end:
                    bits.strike_out(start, end)
        self._outlines: dict[ScanBits, Outline] = {}
        self.is_aligned: bool = earlier.is_aligned if earlier else True
        if earlier:
            pairs = zip(self.all_bits, earlier.all_bits, strict=True)
            self._outlines = {a: earlier._outlines[b] for a, b in pairs if b in earlier._outlines}

    def as_it_stands(self) -> "Progression | None":
        """Read without any search. None as soon as a scan breaks a rule."""
        for bits, found in self._found.items():
            sound = bits.read(self.blocks)
            del bits.coding
            if not sound.all():
                return None
            found.sound, found.kept = sound if bits.refines else None, _kept_intervals(bits, sound)
        return self

    def placed(self) -> "Progression":
        """Read with a search for the runs of each damaged scan."""
        scans, soundness = self.all_bits, {}
        for bits in (bits for bits in scans if not bits.refines):
            soundness[bits] = bits.read(self.blocks)
            del bits.coding  # half a megabyte
        if not self._earlier:
            self._outlines, self.is_aligned = find_outlines(self._header.frame, soundness)
        sound_scans = [bits for bits, sound in soundness.items() if sound.all()]
        sound_scans = [b for b in sound_scans if b not in self._outlines and b not in self._edited]
        pending = sorted((bits for bits in scans if bits not in sound_scans), key=reading_rank)
        self._place_roughly([bits for bits in pending if not bits.refines])
        for bits in pending:
            self._mend(bits, is_final=True)
        for bits in sound_scans:
            self._found[bits].kept = _kept_intervals(bits, soundness[bits])
            # Garbage with the right number of blocks breaks no rule, unless a refinement follows.
            if self.flips and (bits.codes_levels or bits.scan.header.bit == 0):
                self._inspect(bits)
        return self

    @property
    def blurred(self) -> NDArray[np.bool_]:
        return self.absent & _FIRST_AC != 0

    def _builds_on_edit(self, bits: ScanBits) -> bool:
        """An AC refinement can only be read on top of its band's earlier scans."""
        return bits in self._edited or any(
            bits.refines
            and not bits.codes_levels
            and other.scan.start < bits.scan.start
            and other.scan.header.components == bits.scan.header.components
            and _mask(other) & _mask(bits)
            for other in self._edited
        )

    def _place_roughly(self, first_scans: list[ScanBits]) -> None:
        """Damaged first scans are each other's context."""
        for bits in first_scans:
            self._remove(bits)
            runs = self._outlines.get(bits, NO_OUTLINE).runs
            runs = [kept.run for kept in self._earlier[bits].kept] if self._earlier else runs
            self._add_runs(bits, [run[:4] for run in runs])
            del bits.coding
        for bits in first_scans if len(first_scans) > 1 and not self._earlier else ():
            if bits not in self._outlines:
                self._mend(bits, is_final=False)

    def _remove(self, first_scan: ScanBits) -> None:
        first_scan.take_back(self.blocks)
        self.absent[first_scan.order] |= _mask(first_scan)

    def _mend(self, bits: ScanBits, is_final: bool) -> None:
        if not bits.refines:
            self._remove(bits)
        sound = bits.read(self.blocks) & (bits not in self._outlines)
        if bits in self._replayed and (known := self._earlier[bits].sound) is not None:
            sound = known
        elif bits in self._edited:
            starts, ends = (bits.file_offsets(edge) for edge in bits.intervals[2:])
            for _, byte, _ in self._edits.places:
                sound &= ~((starts <= byte) & (byte < ends))
        elif self.flips and bits.refines and not bits.codes_levels and sound.tolist() == [True]:
            with self._reader_without(bits) as reader:
                sound[0] = not is_misread(reader, bits)
        if is_final:
            self._found[bits].sound, self._found[bits].kept = sound, _kept_intervals(bits, sound)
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
        readable = self.spoilt[order] & mask == 0
        if bits in self._replayed and self._earlier[bits].sound is not None:
            bits.take_back(self.blocks)
            placements, walls = self._earlier[bits].placements, self._earlier[bits].walls
        else:
            placements, walls = self._search(bits, sound, readable)
        kept = np.stack(bits.intervals, axis=1)[sound].tolist()
        for index, placement in placements.items():
            kept += [run[:4] for run in placement.runs]
            if is_final:
                self._note_runs(bits, _stretch(bits, index), placement)
                self._note_gaps(bits, _stretch(bits, index), placement, readable, walls)
        is_read = self._add_runs(bits, kept)
        if bits.refines and not bits.codes_levels:
            self._widen_gaps(bits, is_read, readable)
        if is_final:
            self.spoilt[order[~is_read]] |= mask
            self._found[bits].placements, self._found[bits].walls = placements, walls
            self._found[bits].kept.sort()

    def _search(
        self, bits: ScanBits, sound: NDArray[np.bool_], readable: NDArray[np.bool_]
    ) -> tuple[dict[int, Placement], NDArray[np.int64]]:
        """The runs of each interval that is not `sound`, and the walls. Takes the scan back."""
        as_it_stands = self.blocks[bits.order]
        bits.take_back(self.blocks)
        one_bit_blocks = bits.restart_blocks * (bits.refines and bits.codes_levels)
        lengths = lengths_before(bits, self.blocks)
        terrain = Terrain(bits.data, readable, self._effort, lengths, one_bit_blocks)
        outline, is_edited = self._outlines.get(bits, NO_OUTLINE), bits in self._edited
        walls = wall_off_dead_runs(bits, self.blocks, self.blurred, outline.cores)
        placements = {}
        with reader_over_gaps(self._header, bits, self.blocks, self.absent, as_it_stands) as reader:
            reader.around.known[:] = np.repeat(sound, bits.intervals.ends - bits.intervals.firsts)
            placer = Placer(reader, bits, terrain, outline, is_edited)
            for index in np.flatnonzero(~sound).tolist():
                stretch, given = _stretch(bits, index), []
                if is_edited:
                    before = (kept.run for kept in self._earlier[bits].kept)
                    own = [run for run in before if stretch.start <= run.start < stretch.stop]
                    given = given_cores(placer, stretch, self._edits, own)
                placements[index] = place_between_cores(placer, stretch, walls, given)
        return placements, walls

    def _widen_gaps(
        self, bits: ScanBits, is_read: NDArray[np.bool_], readable: NDArray[np.bool_]
    ) -> None:
        """A refinement that breaks off just before a first scan's gap shows where that began."""
        for first in (np.flatnonzero(is_read[:-1] & ~is_read[1:]) + 1).tolist():
            ahead = slice(first, first + PROGRESSION.garbled_blocks)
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
        for run, llr in zip(placement.runs, placement.llrs, strict=True):
            floats = run.start > stretch.start or run.first > stretch.first
            is_held = not floats or bits.refines or run.end == stretch.end
            margin = SURE if is_held else min(max(PROGRESSION.margin_per_bit * llr, 0), SURE)
            self._found[bits].kept.append(Kept(run, floats, margin))

    def _note_gaps(
        self,
        bits: ScanBits,
        stretch: Stretch,
        placement: Placement,
        readable: NDArray[np.bool_],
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
        for first, end, start, stop in gaps or [stretch[:4]] * (bits not in self._edited):
            is_cut = not stretch.closed and end == count
            # Where an earlier scan has a gap, sound bytes of this one cannot be read.
            if (
                is_cut
                or readable[max(first - PROGRESSION.beside, 0) : end + PROGRESSION.beside].all()
            ):
                low, high = bits.file_offsets(np.array([start, stop + 7])).tolist()
                self.damaged_bytes.append((low, high))
                is_dead = ((walls[:, 0] < stop) & (walls[:, 1] > start)).any()
                self.flips += not (is_cut or is_dead)

    def _inspect(self, bits: ScanBits) -> None:
        if self._earlier:
            patches = self._earlier[bits].patches
        else:
            with self._reader_without(bits) as reader:
                patches = garbled_patches(reader, bits)
            del bits.coding
        self._found[bits].patches = patches
        for patch, is_plain in patches:
            own = bits.order[patch]
            self.doubted[own] = True
            if is_plain and not bits.codes_levels:
                self.blocks[own, bits.band] = 0
                self.absent[own] |= _mask(bits)


def _is_edited(bits: ScanBits, edits: Edits) -> bool:
    return any(one.meets(bits.scan.start, bits.scan.end) for one in edits.addresses)


def _stretch(bits: ScanBits, index: int) -> Stretch:
    first, end, start, stop = (int(values[index]) for values in bits.intervals)
    return Stretch(first, end, start, stop, bits.closed or index + 1 < len(bits.intervals.firsts))


def _kept_intervals(bits: ScanBits, sound: NDArray[np.bool_]) -> list[Kept]:
    return [Kept(BitRun(*part)) for part in np.stack(bits.intervals, axis=1)[sound].tolist()]


def _mask(bits: ScanBits) -> np.uint64:
    return np.uint64((1 << bits.band.stop) - (1 << bits.band.start))
