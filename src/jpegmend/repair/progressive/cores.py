"""The cores of damaged first scans: runs whose place the other scans leave in no doubt."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.progressive import Intervals
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.progressive.alignment import STEP, Alignment
from jpegmend.repair.progressive.runs import Run
from jpegmend.repair.progressive.signatures import (
    Floats,
    Track,
    gathered,
    grid_shape,
    signatures_of,
    track_of,
)
from jpegmend.repair.progressive.slips import Slips
from jpegmend.repair.progressive.strands import DETAIL_ACROSS, Strand, read_strand

_TOGETHER = 3  # strands
_CONVINCING = 24.0  # bits
_MARGIN_BITS = 768


def find_cores(
    frame: Frame, soundness: dict[ScanBits, NDArray[np.bool_]]
) -> dict[ScanBits, list[Run]]:
    """`soundness` says for each first scan which of its intervals keep the rules."""
    cores: dict[ScanBits, list[Run]] = {}
    if not any(_is_loose(bits, sound) and not sound[0] for bits, sound in soundness.items()):
        return cores
    slipped = set()
    unit_shifts: dict[ScanBits, NDArray[np.int64]] = {}
    luma = None
    for c in range(len(frame.components)):
        rows, columns = shape = grid_shape(frame, c)
        measures, signatures = np.zeros((2, 4, rows * columns), np.float32)
        if luma is not None:
            signatures += signatures_of(_resampled(luma, shape))
        own = sorted(
            (b for b in soundness if c in b.scan.header.components), key=lambda b: b.band.start
        )
        loose = [b for b in own if _is_loose(b, soundness[b]) and b not in cores]

        def settle(track: Track, shifts: NDArray[np.int64] | int) -> None:
            nonlocal measures, signatures
            indices = track.indices + track.stride * shifts
            measures += gathered(track.measures, indices)
            signatures += gathered(track.signatures, indices)

        for bits in own:
            if bits in cores:
                track = track_of(frame, bits, read_strand(bits), c)
                settle(track, unit_shifts[bits][track.units])
            elif bits not in loose:
                sound = Intervals(*(part[soundness[bits]] for part in bits.intervals))
                settle(track_of(frame, bits, read_strand(bits, sound), c), 0)
            bits.__dict__.pop("coding", None)
        for at in range(0, len(loose), _TOGETHER):
            group = loose[at : at + _TOGETHER]
            strands = [read_strand(bits) for bits in group]
            tracks = [track_of(frame, b, s, c) for b, s in zip(group, strands, strict=True)]
            places = np.arange(rows * columns)
            if signatures.any():
                tracks.append(Track(measures, signatures, places, places, places >= 0, 1))
            alignment = Alignment(
                tracks,
                list(map(Slips, group, strands, tracks, [soundness[b].all() for b in group])),
            )
            shifts = alignment.best_shifts()
            DEBUG.append((group, tracks, strands, shifts, alignment))
            for n, (bits, strand, track) in enumerate(zip(group, strands, tracks, strict=False)):
                cores[bits] = _cores_of(bits, strand, track, _firm_steps(alignment, shifts, n))
                by_unit = np.zeros(len(bits.order) // bits.unit, np.int64)
                by_unit[track.units[track.is_top]] = shifts[places[track.is_top] // STEP, n]
                unit_shifts[bits] = by_unit
                if not soundness[bits][0] or any(
                    shift for *_, shift in _firm_steps(alignment, shifts, n)
                ):
                    slipped.add(bits)
            for bits, track in zip(group, tracks, strict=False):
                settle(track, unit_shifts[bits][track.units])
        if c == 0:
            luma = measures.reshape(4, rows, columns)
    return {bits: cores[bits] for bits in slipped}


DEBUG = []


def _is_loose(bits: ScanBits, sound: NDArray[np.bool_]) -> bool:
    return len(sound) == 1 and bits.restart_blocks >= len(bits.order)


def _resampled(measures: Floats, shape: tuple[int, int]) -> Floats:
    """The detail on another component's grid; slopes don't carry over."""
    down, across = (max(round(a / b), 1) for a, b in zip(measures.shape[1:], shape, strict=True))
    found = np.zeros((4, *shape), np.float32)
    for y in range(down):
        for x in range(across):
            part = measures[DETAIL_ACROSS:, y::down, x::across][:, : shape[0], : shape[1]]
            found[DETAIL_ACROSS:, : part.shape[1], : part.shape[2]] += part
    return found.reshape(4, -1)


def _firm_steps(
    alignment: Alignment, shifts: NDArray[np.int64], track: int
) -> list[tuple[int, int, int]]:
    """First step, end and shift of each run, less the steps it takes to prove itself at each end."""
    own = shifts[:, track].tolist()
    edges = [0, *(np.flatnonzero(np.diff(own)) + 1).tolist(), len(own)]

    def proof(steps: range, rival: int) -> int:
        leads = np.zeros(3)
        for done, step in enumerate(steps, 1):
            all_shifts = shifts[step].tolist()
            scores = [
                alignment.agreement(track, (*all_shifts[:track], s, *all_shifts[track + 1 :]), step)
                for s in (own[step], own[step] - 1, own[step] + 1, rival)
            ]
            leads += scores[0] - np.array(scores[1:])
            if leads.min() > _CONVINCING:
                return done
        return len(steps)

    firm = []
    for first, end in pairwise(edges):
        shift = own[first]
        head = proof(range(first, end), own[first - 1]) if first else 0
        tail = proof(range(end - 1, first - 1, -1), own[end] if end < len(own) else shift + 3)
        if first + head < end - tail:
            firm.append((first + head, end - tail, shift))
    return firm


def _cores_of(
    bits: ScanBits, strand: Strand, track: Track, firm: list[tuple[int, int, int]]
) -> list[Run]:
    cores, earliest = [], 0
    for first_step, end_step, shift in firm:
        places = slice(first_step * STEP, end_step * STEP)
        units = track.units[places][track.is_top[places]]
        if len(units) == 0:
            continue
        numbers = bits.unit * (np.arange(units[0] + (first_step > 0), units[-1] + 1) + shift)
        numbers = numbers[(numbers >= earliest) & (numbers < len(strand.starts))]
        numbers = numbers[~strand.in_run[numbers]]
        positions = strand.starts[numbers]
        faults = strand.starts[strand.after_fault]
        sides = (
            faults.searchsorted(positions - _MARGIN_BITS),
            faults.searchsorted(positions + _MARGIN_BITS),
        )
        is_clear = sides[0] == sides[1]
        for part in np.split(numbers[is_clear], np.flatnonzero(np.diff(sides[0][is_clear])) + 1):
            if len(part) > 1:
                first, end = (part[[0, -1]] - shift * bits.unit).tolist()
                cores.append(Run(first, end, *strand.starts[part[[0, -1]]].tolist(), 0))
                earliest = part[-1]
    return cores
