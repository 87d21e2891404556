"""Places in a scan that may be damage which explains itself, and which of them really are.

Zeros can spell flat blocks, ones can be fill bytes, and a join can be right. These are only taken
for damage where the scan breaks a rule that they account for.
"""

from typing import NamedTuple

from jpegmend.jpeg.bitstream import Scan
from jpegmend.jpeg.dead_runs import SECTOR_OF_ZEROS, dead_runs
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.markers import RST0
from jpegmend.repair.faults import KnownDamage
from jpegmend.repair.model.screening import bits_of_blank_mcu
from jpegmend.repair.thresholds.sequential import OBSTACLES

_SECTOR = 512
_BLOCK = 256  # bytes at most


class Obstacle(NamedTuple):
    start: int
    end: int
    is_certain: bool = True
    flat_mcus: float = 0.0  # that it spells, if it is such a run of zeros

    @property
    def is_whole_sectors(self) -> bool:
        return self.end > self.start and (self.end - self.start) % _SECTOR <= OBSTACLES.chance_zeros


def find_obstacles(data: bytes, header: Header, scan: Scan, known: KnownDamage) -> list[Obstacle]:
    blank_bits = bits_of_blank_mcu(header)
    found = [Obstacle(max(a, scan.start), min(b, scan.end)) for a, b in known.holes]
    found = [hole for hole in found if hole.start < hole.end]
    found += [Obstacle(at, at, False) for at in known.joins if scan.start < at < scan.end]
    restarts = range(RST0, RST0 + 8 * bool(header.restart_interval))
    for start, end in dead_runs(data, scan.start, scan.end):
        is_known = any(a < end and start < b for a, b in known.holes)
        if data[start] or not blank_bits or is_known:
            is_before_marker = scan.closed if end == scan.end else data[end] in restarts
            is_fill = data[start] and is_before_marker
            found.append(Obstacle(start, end, not is_fill))
        elif end - start >= SECTOR_OF_ZEROS:
            found.append(Obstacle(start, end, False, 8 * (end - start) / blank_bits))
    return sorted(found)


def cause_of_fault(passed: list[Obstacle], byte: int) -> Obstacle | None:
    """Of those that a reading has `passed`, the one that explains a broken rule at `byte`."""

    def is_near(one: Obstacle) -> bool:
        is_likely = not one.flat_mcus or one.is_whole_sectors
        return (
            one.start - _BLOCK
            < byte
            < one.end + (OBSTACLES.late_fault if is_likely else OBSTACLES.prompt_fault)
        )

    return min(filter(is_near, passed), key=lambda one: bool(one.flat_mcus), default=None)


def cause_of_surplus(passed: list[Obstacle]) -> Obstacle | None:
    """Flat blocks take the fewest bits, so a dead run that spells them leaves too many."""
    blanks = [one for one in passed if one.flat_mcus]
    return max(blanks, key=lambda one: (one.is_whole_sectors, one.flat_mcus), default=None)
