"""Where the blocks of damaged first scans belong, roughly. Luma goes first, and guides the rest."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.progressive import Intervals
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.place.progressive.alignment import align
from jpegmend.repair.place.progressive.cores import outline_of
from jpegmend.repair.place.progressive.drift import undo_drift
from jpegmend.repair.place.progressive.ensemble import STEP, Ensemble
from jpegmend.repair.place.progressive.signatures import (
    Floats,
    Numbers,
    Track,
    gathered,
    grid_shape,
    signatures_of,
    track_of,
)
from jpegmend.repair.place.progressive.slips import Slips
from jpegmend.repair.place.progressive.strands import (
    DETAIL_ACROSS,
    MEASURES,
    read_in_place,
    read_strand,
)
from jpegmend.repair.place.progressive.stretches import Outline

_TOGETHER = 3  # strands
_MOST_STRANDS = 6  # of a component; higher bands are searched one by one

Soundness = dict[ScanBits, NDArray[np.bool_]]  # of each first scan's intervals


def find_outlines(frame: Frame, soundness: Soundness) -> tuple[dict[ScanBits, Outline], bool]:
    """Of the damaged scans without restart markers, even those whose slips cancel.

    Also whether they can be trusted not to have drifted all together.
    """
    loose = [bits for bits in soundness if bits.restart_blocks >= len(bits.order)]
    if all(soundness[bits].all() for bits in loose):
        return {}, True
    outliner, luma = _Outliner(frame, soundness), None
    for c in range(len(frame.components)):
        own = [bits for bits in soundness if c in bits.scan.header.components]
        own.sort(key=lambda bits: bits.band.start)
        pending = [bits for bits in own if bits in loose and bits not in outliner.shifts]
        pending = pending[:_MOST_STRANDS]
        if pending or c == 0:
            settled = _Settled(grid_shape(frame, c), luma)
            for bits in (bits for bits in own if bits not in pending):
                outliner.add_known(bits, c, settled)
            for at in range(0, len(pending), _TOGETHER):
                outliner.add_loose(pending[at : at + _TOGETHER], c, settled)
            luma = luma or settled
    return outliner.outlines, outliner.is_sure


class _Settled:
    """The sum of the scans of one component whose places are known."""

    def __init__(self, shape: tuple[int, int], luma: "_Settled | None") -> None:
        self._shape = shape
        self._measures, self._signatures = np.zeros((2, MEASURES, shape[0] * shape[1]), np.float32)
        if luma:
            self._signatures += signatures_of(luma.detail_on(shape))

    def add(self, track: Track, shifts: Numbers | int) -> None:
        indices = track.indices + track.stride * shifts
        self._measures += gathered(track.measures, indices)
        self._signatures += gathered(track.signatures, indices)

    def tracks(self) -> list[Track]:
        places = np.arange(self._measures.shape[1])
        track = Track(self._measures, self._signatures, places, places, places >= 0, 1)
        return [track] if self._signatures.any() else []

    def detail_on(self, shape: tuple[int, int]) -> Floats:
        """As measures on another component's grid. Slopes don't carry over."""
        down, across = (max(round(a / b), 1) for a, b in zip(self._shape, shape, strict=True))
        detail = self._measures[DETAIL_ACROSS:].reshape(-1, *self._shape)
        found = np.zeros((MEASURES, *shape), np.float32)
        for y, x in np.ndindex(down, across):
            part = detail[:, y::down, x::across][:, : shape[0], : shape[1]]
            found[DETAIL_ACROSS:, : part.shape[1], : part.shape[2]] += part
        return found.reshape(MEASURES, -1)


class _Outliner:
    def __init__(self, frame: Frame, soundness: Soundness) -> None:
        self._frame, self._soundness = frame, soundness
        self.shifts: dict[ScanBits, Numbers] = {}  # at each MCU
        self.outlines: dict[ScanBits, Outline] = {}
        self.is_sure = True

    def add_known(self, bits: ScanBits, component: int, settled: _Settled) -> None:
        if bits in self.shifts:
            track = track_of(self._frame, bits, read_strand(bits), component)
            settled.add(track, self.shifts[bits][track.mcus])
        else:
            sound = Intervals(*(part[self._soundness[bits]] for part in bits.intervals))
            settled.add(track_of(self._frame, bits, read_in_place(bits, sound), component), 0)
        del bits.coding

    def add_loose(self, scans: list[ScanBits], component: int, settled: _Settled) -> None:
        strands, tracks, slips = [], [], []
        for bits in scans:
            strands.append(read_strand(bits))
            tracks.append(track_of(self._frame, bits, strands[-1], component))
            slips.append(Slips(bits, strands[-1], tracks[-1], bool(self._soundness[bits].all())))
            del bits.coding
        ensemble = Ensemble(tracks + settled.tracks())
        shifts = align(ensemble, slips)
        self.is_sure &= undo_drift(ensemble, slips, shifts)
        for n, (bits, strand, track) in enumerate(zip(scans, strands, tracks, strict=True)):
            is_damaged = not self._soundness[bits].all()
            if is_damaged or shifts[:, n].any():
                outline = outline_of(bits, strand, ensemble, shifts, n)
                if is_damaged or outline.has_slipped:
                    self.outlines[bits] = outline
            tops = np.flatnonzero(track.is_top)
            self.shifts[bits] = np.zeros(len(bits.order) // bits.unit, np.int64)
            self.shifts[bits][track.mcus[tops]] = shifts[tops // STEP, n]
            settled.add(track, self.shifts[bits][track.mcus])
