"""The tuned thresholds for lines that meet a hole."""

from typing import NamedTuple


class _Lines(NamedTuple):
    """Lines beside and above a hole, in `conceal/lines.py`. By trial."""

    # These two: before a hole, that show a line
    fewest_blocks: int = 4
    most_blocks: int = 48
    # These two: in grey values, against what lies above the hole; a share of that
    contrast: float = 8.0
    scatter: float = 0.25
    # These two: in grey values, a plain line's scatter, and what a line beside it can add to it
    plain: float = 2.0
    smear: float = 48.0
    rule_depth: int = 4  # lines of pixels whose mean stands in for a rule
    rule_contrast: float = 48.0  # in grey values, against that mean


LINES = _Lines()
