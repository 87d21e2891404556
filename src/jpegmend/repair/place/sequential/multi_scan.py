"""The front end for a sequential picture whose components have scans of their own."""

from functools import cached_property

import numpy as np

from jpegmend.jpeg import markers
from jpegmend.jpeg.errors import MalformedError
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.scans import Scans, block_order, header_of_scan
from jpegmend.repair.edits import NO_EDITS, Edits
from jpegmend.repair.faults import Fault, KnownDamage
from jpegmend.repair.place.sequential.single_scan import Role, SingleScan
from jpegmend.repair.place.several_scans import damage_of, mend_quantisation, with_lost_scans
from jpegmend.repair.solution import ALL_ABSENT, Canvas, Damage, Solution, Task
from jpegmend.storage.damage import Span


class MultiScan:
    """Each scan is placed as a picture of its own."""

    is_clear = breaks_rules = False

    def __init__(self, data: bytes, header: Header, scans: Scans, known: KnownDamage) -> None:
        self._data, self._header, self._scans = data, header, scans
        self.scan_spans = [(scan.start, scan.end) for scan in scans.usable]
        self.trailer_start = scans.end or len(data)
        self._fronts: list[SingleScan] = []
        self._unreadable: list[Span] = []
        for number, scan in enumerate(scans.usable):
            own = scan.header.components
            role = Role(number, own, block_order(header.frame, own).ravel())
            closed = data[: scan.end] + (markers.END_OF_IMAGE if scan.end < len(data) else b"")
            try:
                alone = header_of_scan(header, scan)
                self._fronts.append(SingleScan(closed, alone, known=known, role=role))
            except MalformedError:  # its Huffman table is lost
                self._unreadable.append((scan.start, scan.end))

    def solve(self, task: Task) -> Solution:
        parts = [front.solve(task) for front in self._fronts]
        scans = {scan.number: scan for part in parts if part is task.earlier for scan in part.scans}
        scans |= {part.scans[0].number: part.scans[0] for part in parts if part is not task.earlier}
        flips = max((part.flips for part in parts), default=0.0)
        return Solution(self._mended[0], [scans[number] for number in sorted(scans)], flips)

    def paint(self, solution: Solution, edits: Edits) -> tuple[Solution, Canvas]:
        shape = self._header.frame.mcu_count, self._header.frame.blocks_per_mcu
        absent, scans = np.full(shape, ALL_ABSENT), []
        canvas = Canvas(np.zeros((*shape, 64), np.int16), absent, np.ones(shape, np.bool_))
        is_filler = np.zeros(shape, np.bool_)
        for front in self._fronts:
            part, own = front.paint(solution, edits)
            scans.append(scan := part.scans[0])
            is_filler |= np.isin(self._header.frame.slot_components, scan.components)
            is_filler.ravel()[scan.order] = False
            canvas.coefficients.reshape(-1, 64)[scan.order] = own.coefficients.reshape(-1, 64)
            canvas.absent.ravel()[scan.order] = own.absent.ravel()
            canvas.estimated.ravel()[scan.order] = own.estimated.ravel()
        canvas.absent[is_filler], canvas.estimated[is_filler] = 0, False
        canvas = with_lost_scans(canvas, self._header, self._scans, bool(canvas.estimated.any()))
        return solution._replace(scans=scans), canvas

    def damage(self, solution: Solution | None) -> Damage:
        spans = [span for front in self._fronts for span in front.damage(solution).spans]
        return damage_of(self._data, self._scans, spans + self._unreadable, self._mended[1])

    @cached_property
    def _mended(self) -> tuple[Header, list[Fault]]:
        unlevelled = [front.solve(Task(lambda solution: solution)) for front in self._fronts]
        solution = Solution(self._header, [part.scans[0] for part in unlevelled])
        return mend_quantisation(self._header, self.paint(solution, NO_EDITS)[1].coefficients)
