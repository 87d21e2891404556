"""The tuned thresholds for the top of a damaged scan, which `exact` and `place` share."""

from typing import NamedTuple


class _Top(NamedTuple):
    """What precedes the first sign of damage, in `model/top.py`. By trial."""

    # After so much, damage has nearly always broken a rule or shown its DC step, if it ever does.
    late_bytes: int = 1024
    late_rows: int = 2  # of MCUs
    cleared_cost: float = 4.0  # in bits, for damage there


TOP = _Top()
