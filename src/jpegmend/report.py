"""What a repair or a check says about one file. Every value is ready for JSON."""

from collections.abc import Iterable
from typing import Literal, NotRequired, TypedDict

import numpy as np
from numpy.typing import NDArray

Status = Literal["intact", "corrected", "repaired", "partial", "damaged", "failed"]
Confidence = Literal["sure", "doubtful"]


class BlockMap(TypedDict):
    """A set of 8×8 pixel cells, as runs [first, length] in raster order."""

    columns: int
    rows: int
    count: int
    runs: list[list[int]]


class Flip(TypedDict):
    """A stored bit that was flipped back. Bit 0 is the least significant of its byte."""

    byte: int
    bit: int
    margin: float  # log2 of the odds against the next best explanation


class CopyShare(TypedDict):
    """What a merge took from one copy."""

    name: str
    bytes: list[list[int]]  # [start, end) in the merged file


class ReportedRun(TypedDict):
    """A stretch of a scan that was kept."""

    scan: int
    bytes: list[int]  # [start, end) in the input
    mcu: int  # its first, in the scan's raster order
    mcus: int
    levels: list[float]  # added to each component, in grey values
    margin: float  # of its place over any other, in bits


class ReportedFault(TypedDict):
    code: str  # stable; docs/damaged-files.md lists them
    message: str


class Crop(TypedDict):
    box: list[int]  # [left, top, right, bottom] in the whole picture
    estimated_blocks: BlockMap  # of the whole picture


class Report(TypedDict):
    status: Status
    method: str
    message: str
    width: NotRequired[int]
    height: NotRequired[int]
    thumbnail: NotRequired[str | None]  # where the preview that guided the repair came from
    companion: NotRequired[str]  # the name of the other copy that guided it
    damaged_bytes: NotRequired[list[list[int]]]  # [start, end) in the input
    estimated_blocks: NotRequired[BlockMap]
    adjusted_blocks: NotRequired[BlockMap]  # they survive, but their place or level is inferred
    crop: NotRequired[Crop]
    confidence: NotRequired[Confidence]
    expected_psnr: NotRequired[float]  # in dB over RGB, for the whole picture
    faults: NotRequired[list[ReportedFault]]
    runs: NotRequired[list[ReportedRun]]
    flips: NotRequired[list[Flip]]
    copies: NotRequired[list[CopyShare]]


def encode_block_map(cells: NDArray[np.bool_]) -> BlockMap:
    edges = np.flatnonzero(np.diff(cells.ravel(), prepend=False, append=False)).reshape(-1, 2)
    return {
        "columns": cells.shape[1],
        "rows": cells.shape[0],
        "count": int(cells.sum()),
        "runs": [[start, end - start] for start, end in edges.tolist()],
    }


def decode_block_map(block_map: BlockMap) -> NDArray[np.bool_]:
    cells = np.zeros(block_map["rows"] * block_map["columns"], np.bool_)
    for first, length in block_map["runs"]:
        cells[first : first + length] = True
    return cells.reshape(block_map["rows"], block_map["columns"])


def merge_spans(spans: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    merged: list[tuple[int, int]] = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return merged


def estimated_share(report: Report) -> float:
    blocks = report.get("estimated_blocks")
    return blocks["count"] / (blocks["columns"] * blocks["rows"]) if blocks else 0.0
