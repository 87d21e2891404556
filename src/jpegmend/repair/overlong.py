"""A frame whose stated size is out of all proportion to what is left of its data."""

from collections.abc import Iterable

from jpegmend.jpeg.assemble import Plan
from jpegmend.jpeg.errors import LimitError, MalformedError
from jpegmend.jpeg.header import Header
from jpegmend.repair import limits
from jpegmend.repair.edits import NO_EDITS, Edits
from jpegmend.repair.faults import Fault
from jpegmend.repair.miniature import Miniature
from jpegmend.repair.model.probe import Probe
from jpegmend.repair.picture import CodedPicture
from jpegmend.repair.place.sequential.single_scan import SingleScan
from jpegmend.repair.rebuilt import Rebuilt
from jpegmend.repair.solution import Damage


class OverlongFrame:
    damaged = True

    def __init__(self, data: bytes, header: Header, multi_scan: bool) -> None:
        self._data, self._header, self._multi_scan = data, header, multi_scan
        self._fault = Fault(
            "too-short", limits.too_short_message(header.frame), spans=[(len(data), len(data))]
        )

    def damage(self) -> Damage:
        return Damage([], True, [self._fault])

    def rebuild(self, previews: Iterable[Miniature], edits: Edits = NO_EDITS) -> Rebuilt:
        """The rows that survive. Raises MalformedError if a preview is worth more."""
        data, header = self._data, self._header
        if next(iter(previews), None) is not None:
            raise MalformedError(self._fault.cause)
        top = None
        if not self._multi_scan:
            survey = Probe.of(data, header.scan_start, len(data)).survey(Plan.of(header))
            top = limits.top_rows(header, survey.mcu_count)
        if top is None:
            raise LimitError(self._fault.cause)
        remedy = f"only its top {top.frame.height:,} lines are saved"
        fault = self._fault._replace(remedy=remedy, outcome="partial", doubtful=True)
        rebuilt = CodedPicture(SingleScan(data, top)).rebuild((), edits)
        return rebuilt._replace(damage=Damage([], True, [fault]), trailer_start=len(data))
