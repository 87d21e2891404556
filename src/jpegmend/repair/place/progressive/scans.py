"""The front end for a progressive picture."""

from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header
from jpegmend.jpeg.progressive import Intervals
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.jpeg.scans import Scans, header_of_scan
from jpegmend.repair.edits import NO_EDITS, Edits
from jpegmend.repair.faults import Fault, KnownDamage
from jpegmend.repair.model.edges import EDGES, edge_scales, measure_edges
from jpegmend.repair.model.prior import trained_prior
from jpegmend.repair.model.samples import overshoots
from jpegmend.repair.place.progressive.progression import Finding, Progression
from jpegmend.repair.place.progressive.suspects import find_suspects, parted_at_echoes, rejoined
from jpegmend.repair.place.several_scans import damage_of, mend_quantisation, with_lost_scans
from jpegmend.repair.recent import remembering
from jpegmend.repair.solution import (
    Canvas,
    Damage,
    PlacedScan,
    Plane,
    Run,
    Solution,
    Task,
)
from jpegmend.repair.thresholds.level import WILD_BLOCKS
from jpegmend.repair.thresholds.progressive import SUSPECTS

_BUSIEST = 4096  # blocks


class ProgressiveScans:
    is_clear = False

    def __init__(self, data: bytes, header: Header, scans: Scans, known: KnownDamage) -> None:
        self._data, self._stated, self._scans, self._known = data, header, scans, known
        self.scan_spans = [(scan.start, scan.end) for scan in scans.usable]
        self.trailer_start = scans.end or len(data)
        self._edited = remembering(2, self._place_again)

    @property
    def breaks_rules(self) -> bool:
        return self._whole is None

    def solve(self, task: Task) -> Solution:
        parted = self._under(task.edits)[1]
        solution = task.level(parted)
        return solution._replace(scans=list(map(rejoined, solution.scans, parted.scans)))

    def paint(self, solution: Solution, edits: Edits) -> tuple[Solution, Canvas]:
        read, placed = self._under(edits)
        blocks, absent = read.blocks.copy(), read.absent.copy()
        estimated = (read.spoilt != 0) | read.doubted
        for scan, before in zip(solution.scans, placed.scans, strict=True):
            if scan.plane is not None:
                scan.add_levels(blocks[:, 0])
                garbage = scan.sources[before.held() & ~scan.held()]  # at DC steps
                absent[garbage] |= np.uint64(1)
                if scan.plane.strays is not None and not edits.trusted:
                    absent[scan.sources[scan.plane.strays]] |= np.uint64(1)
        if solution.flips and not edits.trusted:
            wild = _wild_blocks(solution.header, blocks, absent)
            blocks[wild, 1:], absent[wild], estimated[wild] = 0, ~np.uint64(1), True
        estimated |= absent & np.uint64(1) != 0
        header = solution.header
        shape = header.frame.mcu_count, header.frame.blocks_per_mcu
        canvas = Canvas(blocks.reshape(*shape, 64), absent.reshape(shape), estimated.reshape(shape))
        return solution, with_lost_scans(canvas, header, self._scans, bool(read.damaged_bytes))

    def damage(self, solution: Solution | None) -> Damage:
        assert solution is not None
        spans = list(solution.gaps)
        for plane in (scan.plane for scan in solution.scans if scan.plane):
            steps = plane.suspects[plane.suspects["is_damage"]]
            spans += steps[["start_byte", "end_byte"]].tolist()
        return damage_of(self._data, self._scans, spans, self._mended[1])

    def _unread(self, edits: Edits = NO_EDITS, earlier: Progression | None = None) -> Progression:
        return Progression(self._data, self._stated, self._scans, self._known.holes, edits, earlier)

    @cached_property
    def _whole(self) -> Progression | None:
        return self._unread().as_it_stands()

    @cached_property
    def _read(self) -> Progression:
        return self._whole or self._unread().placed()

    @cached_property
    def _mended(self) -> tuple[Header, list[Fault]]:
        frame = self._stated.frame
        return mend_quantisation(self._stated, self._read.blocks.reshape(frame.mcu_count, -1, 64))

    @cached_property
    def _unedited(self) -> tuple[Progression, Solution]:
        return self._read, _solution_of(self._read, self._mended[0])

    def _under(self, edits: Edits) -> tuple[Progression, Solution]:
        edits = edits.of_placement
        return self._unedited if edits == NO_EDITS else self._edited(edits)

    def _place_again(self, edits: Edits) -> tuple[Progression, Solution]:
        earlier = self._under(edits.of_damage)[0] if edits.places else self._read
        read = self._unread(edits, earlier).placed()
        return read, _solution_of(read, self._mended[0])


def _solution_of(read: Progression, header: Header) -> Solution:
    edges = np.empty(len(read.blocks), EDGES)
    scales = edge_scales(header, trained_prior().edge_weights)
    measure_edges(read.blocks, header.frame.slot_components, scales, edges)
    scans = []
    for number, (bits, finding) in enumerate(zip(read.all_bits, read.findings, strict=True)):
        own, runs = header_of_scan(header, bits.scan), _runs(bits, finding, read.is_aligned)
        components = bits.scan.header.components
        scan = PlacedScan(number, own, components, bits.order, bits.order, read.blocks, runs, None)
        if not bits.refines:
            scan = scan._replace(offsets=partial(_offsets, bits, finding))
        if bits.codes_levels and not bits.refines:
            scan = scan._replace(runs=_doubted_before_slips(runs)) if read.flips > 1 else scan
            scan = scan._replace(plane=_plane(scan, bits, finding, read, edges))
            scan = scan._replace(runs=parted_at_echoes(scan)) if read.flips else scan
        scans.append(scan)
    return Solution(header, scans, read.flips, read.damaged_bytes)


def _runs(bits: ScanBits, finding: Finding, is_aligned: bool) -> list[Run]:
    """Intervals that follow each other are one run."""
    runs: list[Run] = []
    spans = bits.file_offsets(np.array([kept.run[2:4] for kept in finding.kept], np.int64))
    for (run, floats, margin), (start, end) in zip(finding.kept, spans.tolist(), strict=True):
        last = runs[-1] if runs and not floats else None
        if last and last.end == run.first and not last.floats:
            runs[-1] = last._replace(end=run.end, bytes=(last.bytes[0], end))
        else:
            margin = margin if is_aligned or not floats else min(margin, WILD_BLOCKS.adrift)
            runs.append(Run(run.first, run.end, (start, end), floats, margin))
    return runs


def _doubted_before_slips(runs: list[Run]) -> list[Run]:
    """Flips take no bytes away, and each level takes a bit.

    So a gap with more blocks than bits only makes up for a slip in the run before it.
    """
    doubted = runs.copy()
    for index, (run, after) in enumerate(pairwise(runs)):
        if after.first - run.end > 8 * (after.bytes[0] - run.bytes[1] + 1):
            doubted[index] = run._replace(margin=0.0)
    return doubted


def _plane(
    scan: PlacedScan, bits: ScanBits, finding: Finding, read: Progression, edges: NDArray[np.void]
) -> Plane:
    firsts, _, starts, _ = bits.intervals
    resets = np.stack([firsts, bits.file_offsets(starts)], axis=1)[1:]
    suspects = find_suspects(
        scan, edges, read.blurred, [patch for patch, _ in finding.patches], read.flips
    )
    unit, usual_step = 1 << bits.scan.header.bit, SUSPECTS.usual_step * (read.flips > 0)
    return Plane(edges, suspects, resets, unit, read.blurred, usual_step=usual_step)


def _offsets(bits: ScanBits, finding: Finding) -> NDArray[np.int64]:
    """The byte at which the block before each place ends, and the last block."""
    parts = Intervals(*np.array([kept.run[:4] for kept in finding.kept]).T.copy())
    scratch, nowhere = np.zeros((1, 64), np.int16), np.zeros(len(bits.order), np.int64)
    ends = np.append(0, np.maximum.accumulate(bits.read_parts(scratch, parts, nowhere)[0]))
    return bits.file_offsets(ends)


def _wild_blocks(
    header: Header, blocks: NDArray[np.int16], absent: NDArray[np.uint64]
) -> NDArray[np.int64]:
    """Garbage that passes in its own scan can give samples far beyond black and white."""
    steps, parts = header.quantisation[0, 1:], np.array_split(blocks, len(blocks) // _BUSIEST + 1)
    sizes = np.concatenate([np.abs(part[:, 1:]) @ steps.astype(np.float32) for part in parts])
    busiest = np.argpartition(-sizes * (absent == 0), min(_BUSIEST, len(sizes) - 1))[:_BUSIEST]
    busiest = busiest[absent[busiest] == 0]
    components = header.frame.slot_components[busiest % header.frame.blocks_per_mcu]
    beyond = overshoots(blocks[busiest], components, header)[0]
    return busiest[
        beyond > 2 * np.percentile(np.append(beyond, 0).clip(0), 95) + WILD_BLOCKS.wild_overshoot
    ]
