"""How much of a damaged scan's top would pass the screening, were the file cut off there."""

from bisect import bisect_left

from jpegmend.jpeg.bitstream import Scan
from jpegmend.jpeg.header import Header
from jpegmend.repair.model.screening import Verdict, screen_part
from jpegmend.repair.model.skim import Course
from jpegmend.repair.thresholds.top import TOP

_LENGTHS = 32  # of the top, that are told apart


def end_of_cleared_top(header: Header, scan: Scan) -> int:
    """A byte well before the first sign of damage.

    A wrong number of MCUs is a sign without a place, so by itself it clears nothing.
    """

    def up_to(byte: int) -> Verdict:
        return screen_part(header, scan, Course.from_top(scan.position_of(8 * byte)))

    frame = header.frame
    first_sign = screen_part(header, scan, Course.from_top(scan.bit_count))
    is_at_end = first_sign.byte >= scan.end - 1 or (
        first_sign.end >= frame.mcu_count * frame.blocks_per_mcu
    )
    last = min(first_sign.byte, scan.end) - 1
    ends = range(last, scan.start, -max((last - scan.start) // _LENGTHS, 1))
    if not ends:
        return scan.start
    if not up_to(last).suspect:
        passing = len(ends) * is_at_end
    else:
        passing = bisect_left(ends, True, 1, key=lambda byte: not up_to(byte).suspect)
    if passing == len(ends):
        return scan.start
    rows = max(up_to(end := ends[passing]).end / (frame.mcu_columns * frame.blocks_per_mcu), 1)
    late = max(TOP.late_bytes, TOP.late_rows * (end - scan.start) / rows)
    return max(end - int(late), scan.start)
