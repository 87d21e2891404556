"""The tuned thresholds for levels that no seam fixes."""

from typing import NamedTuple


class _Ranges(NamedTuple):
    """Offsets by black and white, in `level/ranges.py`. By trial."""

    # In blocks.
    large_group: int = 100
    doubted_blocks: int = 400
    rare: float = 1.0  # percent of the blocks
    # In grey values.
    ringing: float = 10.0
    usual_chroma: float = 20.0
    far_spread: float = 300.0  # of the step across a gap as high as the picture


RANGES = _Ranges()
