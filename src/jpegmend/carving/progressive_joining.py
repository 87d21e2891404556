"""Joining a progressive photo's fragments by the format's rules.

Each scan must hold just its count of blocks, and a refinement reads only on top of the right
earlier scans. So a wrong join soon breaks a rule, and a result that breaks none is kept.
"""

import re
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from jpegmend.carving import sectors
from jpegmend.carving.space import FreeSpace
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.markers import START_OF_IMAGE
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.jpeg.scans import find_scans
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.space import Spans, cut, length_of
from jpegmend.volumes.volume import Volume

_STRAY = re.compile(rb"\xff[^\x00\xc4\xd0-\xd7\xda\xdd\xff]")
_BREAK_SPREAD = 4096  # how far before a fault its break may lie
_EDGE_OF_A_RUN = 0, SECTOR, -SECTOR, 2 * SECTOR  # the map may be out by so much
_NEAR = 2**20
_MOST_HEADS = 32
_FIRST_READ, _LONGEST = 2**19, 2**25
_WORK = 2**25  # in blocks read, so that a disk's time is linear
_WORK_OF_ANY_TRY = 2**16


@dataclass
class ProgressiveJoiner:
    """For one photo."""

    volume: Volume
    space: FreeSpace
    frame: Frame
    unit: int
    work_left: int = _WORK

    def join(self, spans: Spans) -> Spans | None:
        """Up to the end marker; None unless the result keeps every rule."""
        is_sound, reached, path = self._follow(spans)
        while not is_sound:
            last = reached // self.unit * self.unit
            first = max(self.unit, last - max(_BREAK_SPREAD, 2 * self.unit))
            offsets = range(last, first - 1, -self.unit)
            best = False, reached + SECTOR, path
            for head, offset in product(self._heads(cut(path, 0, last)), offsets):
                if self.work_left <= 0 or best[0]:
                    break
                best = max(best, self._follow((*cut(path, 0, offset), (head, head + self.unit))))
            if best[2] is path:
                return None
            is_sound, reached, path = best
        return cut(path, 0, reached)

    def _follow(self, spans: Spans) -> tuple[bool, int, Spans]:
        """Whether the file is sound, where it ends or first breaks a rule, and where it lies."""
        length = length_of(spans) + _FIRST_READ
        while True:
            self.work_left -= _WORK_OF_ANY_TRY + self.frame.mcu_count * self.frame.blocks_per_mcu
            path = self.space.continued(spans, length, self.unit)
            is_sound, reached = read_scans(self.volume.read_spans(path), self.frame)
            if is_sound or reached < length - _BREAK_SPREAD or length > _LONGEST:
                return is_sound, reached, path
            length *= 3

    def _heads(self, own: Spans) -> list[int]:
        """Where a fragment may begin: after another file, or after data that is no scan."""
        if not own:
            return []
        grid, here = own[0][0], own[-1][1]
        scans = self.space.scans
        runs = [*islice(scans.after(here), _MOST_HEADS), *islice(scans.before(grid), 8)]
        places = (at for run in runs for at in self._likely_starts(*run))
        on_grid = dict.fromkeys(at + (grid - at) % self.unit for at in places)
        heads = islice(on_grid, _MOST_HEADS)
        taken = [*own, (here, here + 1)]
        free = filter(self.space.may_continue, heads)
        return [at for at in free if not any(start <= at < end for start, end in taken)]

    def _likely_starts(self, start: int, end: int) -> list[int]:
        """In a run of scan data: its own, and those behind an end marker."""
        first = start - start % SECTOR
        closes = sectors.classify(self.volume.read(first, min(end - first, _NEAR))).closes
        behind = first + SECTOR * (np.flatnonzero(closes) + 1)
        return [*(start + shift for shift in _EDGE_OF_A_RUN), *behind.tolist()]


def read_scans(data: bytes, frame: Frame) -> tuple[bool, int]:
    """Whether the file keeps every rule, and the offset of its end or its first fault."""
    try:
        scans = find_scans(data, frame, len(START_OF_IMAGE), len(data))
    except JpegError:
        return False, 0
    limit = scans.unreadable[0][0] if scans.unreadable else len(data)
    blocks = np.zeros((frame.mcu_count * frame.blocks_per_mcu, 64), np.int16)
    for scan in (scan for scan in scans.usable if scan.start < limit):
        bits = ScanBits(data, frame, scan)
        if not (sound := bits.read(blocks)).all():
            bits.take_back(blocks)
            positions, reached = bits.read_parts(blocks, bits.intervals)
            last = positions[np.maximum(reached[~sound][:1] - 1, 0)]
            fault = int(bits.file_offsets(last)[0])
            stray = _STRAY.search(data, scan.start, fault)
            return False, stray.start() if stray else fault
    return (False, limit) if scans.unreadable or scans.end is None else (True, scans.end)
