"""The tuned thresholds for silent gaps.

All by trial, on `photos` and the tuning library's camera files with 3% of their packets lost.
"""

from typing import NamedTuple


class _Losses(NamedTuple):
    """Whether bytes are gone, in `place/sequential/losses.py`."""

    least_gone: float = 200.0  # bits
    gone_share: float = 0.5  # of the garbled bits, by which garbage alone can seem to lack some
    long_garbage: int = 4096  # bits; a longer stretch only counts if far more or fewer are due
    usual_gone: float = 1000.0  # bits, as long as no gap is known
    fewest_compared: int = 24  # blocks on either side, that show how long the lost ones were


LOSSES = _Losses()


class _Gaps(NamedTuple):
    """Finding them, in `place/sequential/gaps.py`, and their prior odds in the placing."""

    # The evidence for a nominee, in bits.
    seam_trust: float = 0.5  # neighbouring blocks err alike
    dip_worth: float = 0.25  # of a dip's depth
    deepest: float = 40.0
    step_worth: float = 3.0  # of the root of a DC step's strength
    least_evidence: float = 2.0
    apart: float = 0.25  # rows between two nominees
    clear_step: float = 2.0  # as a strength: the levels are judged there, even if nothing has moved
    # Locating a gap.
    reach: float = 0.4  # rows
    llr_trust: float = 0.5
    most_llr: float = 1.0  # a block: misplaced ones are picture too
    # These two: MCUs and their LLR, from which on they lie between two gaps and are no garbage
    longest_garbage: int = 4
    picture_llr: float = 20.0
    # Odds for damage, in bits, before the placing has seen the seams.
    odds: float = -1.0  # of a nominee, and of a middling dip
    depth_worth: float = 4.0  # for twice the depth
    early_end_cost: float = 20.0
    rarity: float = 0.5  # of a loss of any other length than the usual one
    near: int = 256  # MCUs, as for the search
    # These two, in bits: what a placing pays for each break, and for one of twice the usual length
    break_cost: float = 10.0
    length_cost: float = 4.0
    idle_retreat: float = 0.4  # a factor
    many: int = 4  # gaps
    settled: float = 2.0  # bits by which two placings in a row differ


GAPS = _Gaps()


class _IdleOdds(NamedTuple):
    """What wrong seams gain, in `place/sequential/seam_odds.py`."""

    lags: tuple[float, ...] = (-0.12, -0.07, 0.07, 0.12)  # rows
    reach: int = 3  # MCUs on either side, over which it is averaged
    worth: float = 2.0


IDLE_ODDS = _IdleOdds()
