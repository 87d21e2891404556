"""Joining a progressive photo's fragments by the format's rules.

Each scan must hold just its count of blocks, and a refinement reads only on top of the right
earlier scans. So a wrong join soon breaks a rule, and a result that breaks none is kept.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from jpegmend.carving.space import FreeSpace
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.markers import START_OF_IMAGE
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.jpeg.scans import find_scans
from jpegmend.volumes.disk import SECTOR, as_sectors
from jpegmend.volumes.space import Spans, cut, length_of, round_up
from jpegmend.volumes.volume import Volume

_STRAY = re.compile(rb"\xff[^\x00\xc4\xd0-\xd7\xda\xdd\xff]")
_BREAK_SPREAD = 4096  # how far before a fault its break may lie
_NEAR = 2**20  # in this much free space, fragments are also looked for behind other data
_CODED_RUN = 4  # sectors; one of random data in seven has no stray marker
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
            is_sound, reached = _read(self.volume.read_spans(path), self.frame)
            if is_sound or reached < length - _BREAK_SPREAD or length > _LONGEST:
                return is_sound, reached, path
            length *= 3

    def _heads(self, own: Spans) -> list[int]:
        """Where a fragment may begin: after another file, or after data that is no scan."""
        if not own:
            return []
        grid, here = own[0][0], own[-1][1]
        runs = [*islice(self.space.after(here), _MOST_HEADS), *islice(self.space.before(grid), 8)]
        places = (at for run in runs for at in self._starts_of_coded_data(*run))
        heads = dict.fromkeys(at + (grid - at) % self.unit for at in islice(places, _MOST_HEADS))
        taken = [*own, (here, here + 1)]
        free = filter(self.space.may_continue, heads)
        return [at for at in free if not any(start <= at < end for start, end in taken)]

    def _starts_of_coded_data(self, start: int, end: int) -> Iterator[int]:
        yield start
        data = self.volume.read(start, round_up(min(end - start, _NEAR), SECTOR))
        is_coded = as_sectors(data).max(axis=1) >= 0x80  # neither text nor blank
        is_coded[[found.start() // SECTOR for found in _STRAY.finditer(data)]] = False
        for sector in (np.flatnonzero(is_coded[1:] & ~is_coded[:-1]) + 1).tolist():
            if is_coded[sector : sector + _CODED_RUN].all():
                yield from range(start + sector * SECTOR, start + (sector + 3) * SECTOR, SECTOR)


def _read(data: bytes, frame: Frame) -> tuple[bool, int]:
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
