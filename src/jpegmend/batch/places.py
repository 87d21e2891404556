"""The places in a result at which its owner should look."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jpegmend.batch.grades import AnyReport
from jpegmend.repair.faults import percentage
from jpegmend.report import BlockMap, decode_block_map

_CELL = 8
_MOST = 50
_SPOT = 0.004  # of the picture
_DOUBT = re.compile(r"from line ([\d,]+) on: (.*)")


class Place(NamedTuple):
    """In pixels of the picture as it is stored."""

    x: int
    y: int
    words: str


def places_of(report: AnyReport) -> list[Place]:
    """The worst first: doubts about what was kept, then the estimated areas by their size."""
    width, height = report.get("width", 1), report.get("height", 1)
    doubts = (_DOUBT.search(fault["message"]) for fault in report.get("faults", ()))
    places = [
        Place(width // 2, int(d[1].replace(",", "")), f"From here on, {d[2]}") for d in doubts if d
    ]
    if blocks := report.get("estimated_blocks"):
        places += _estimated_areas(blocks)
    return [Place(min(x, width - 1), min(y, height - 1), words) for x, y, words in places[:_MOST]]


def _estimated_areas(blocks: BlockMap) -> Iterator[Place]:
    """Each where the photo goes on after it, since a wrong place or level shows there."""
    from scipy import ndimage  # slow to load, and most runs need none of it

    labels, _ = ndimage.label(decode_block_map(blocks))
    sizes, boxes = np.bincount(labels.ravel())[1:], ndimage.find_objects(labels)
    for index in np.argsort(-sizes, kind="stable")[:_MOST].tolist():
        rows, columns = boxes[index]
        row = rows.start if rows.stop == len(labels) else rows.stop - 1
        own = columns.start + np.flatnonzero(labels[row, columns] == index + 1)
        share = sizes[index] / labels.size
        x, y = (_CELL * int(at) + _CELL // 2 for at in (own[len(own) // 2], row))
        area = f"An estimated area, {percentage(share)} of the picture"
        yield Place(x, y, area if share > _SPOT else "An estimated spot")
