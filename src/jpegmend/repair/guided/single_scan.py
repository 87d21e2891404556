"""Guided repair of one sequential scan under a sound header."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from jpegmend.jpeg import markers
from jpegmend.jpeg.bitstream import image_end, read_scan
from jpegmend.jpeg.header import Header
from jpegmend.jpeg.pictures import Picture
from jpegmend.repair.faults import Fault
from jpegmend.repair.guided.anchor import anchor_levels
from jpegmend.repair.guided.scan_repair import find_damage, repair_scan
from jpegmend.repair.rebuilt import Damage, Rebuilt


class SingleScan:
    """Unless it `starts_at_top`, the scan's beginning is gone and its data starts at any bit."""

    def __init__(self, data: bytes, header: Header, *, starts_at_top: bool = True) -> None:
        self._data, self._header, self._starts_at_top = data, header, starts_at_top

    @property
    def damaged(self) -> bool:
        return bool(not self._starts_at_top or self._damage.spans or not self._damage.closed)

    def damage(self) -> Damage:
        return self._damage

    @cached_property
    def _damage(self) -> Damage:
        data, header = self._data, self._header
        if not self._starts_at_top:
            return Damage([], True)
        closed = data.endswith(markers.END_OF_IMAGE) or read_scan(data, header).closed
        return Damage(find_damage(data, header), closed)

    def rebuild(self, previews: Iterable[Picture]) -> Rebuilt:
        header, faults = self._header, []
        repair = repair_scan(self._data, header, previews, starts_at_top=self._starts_at_top)
        if not self._starts_at_top and repair.preview is None and not header.restart_interval:
            anchor_levels(header, repair.coefficients, repair.lost)
            cause, remedy = (
                "overall brightness and tint are lost",
                "estimated from the picture's range",
            )
            faults = [Fault(cause, remedy, "repaired", doubtful=True)]
        damage = Damage(repair.damaged_bytes, repair.scan.closed, faults)
        lost, end = repair.lost, image_end(self._data, repair.scan)
        return Rebuilt(
            header,
            repair.coefficients,
            lost,
            lost,
            np.zeros_like(lost),
            damage,
            repair.preview,
            end,
        )
