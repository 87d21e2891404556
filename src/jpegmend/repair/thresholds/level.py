"""The tuned thresholds of `level`."""

from typing import NamedTuple


class _WildBlocks(NamedTuple):
    """Garbage that only all scans together show, in `place/progressive/scans.py`. By trial."""

    # in units of quantisation noise, beyond what the file's other blocks have
    wild_overshoot: float = 5.0
    adrift: float = 6.0  # the margin of runs whose scans may have drifted all together


WILD_BLOCKS = _WildBlocks()


class _Solver(NamedTuple):
    """Solving for levels, in `level/solver.py`. By trial."""

    converged: float = 0.1
    # neighbouring steps err alike, so a seam counts for less than its length
    seam_correlation: float = 2.0
    gap_observations: float = 3.0  # all the links across a hole together are worth so many
    # in grey values; the last resort, when nothing else fixes a level
    mid_grey_spread: float = 300.0
    next_piece_spread: float = 25.0
    near_blocks: int = 16


SOLVER = _Solver()


class _PreviewBias(NamedTuple):
    """How a preview's levels err, in `level/preview_bias.py`. By trial. Spreads are grey values."""

    # These three: previews that lie too low in all components, as a tenth of the tuning files' do
    truncation: float = -1.0
    truncated_share: float = 0.1
    gap_spread: float = 0.4  # of one part of a preview, beyond its noise
    # These three: a repaired preview's bands, given the variances of their levels
    band_caution: float = 2.0
    own_share: float = 0.3
    band_spread: float = 0.5  # on top of that


PREVIEW_BIAS = _PreviewBias()


class _DcSteps(NamedTuple):
    """The evidence for a DC step, in `level/dc_steps.py`. By trial."""

    # bits: the cost of an edge in the scene along one row, but for its size
    scene_edge: float = 5.0
    tail: float = 1.7
    by_chance: float = 2.0
    # the log chance that garbage leaves a component's level as it was
    unchanged_level: float = -1.5
    usual_offset: float = 8.0  # in steps
    range_worth: float = 2.0
    most_from_range: float = 6.0
    preview_error: float = 1.5  # MCUs on either side, and grey values
    preview_worth: float = 3.0
    most_from_preview: float = 18.0
    preview_rows: int = 2  # on either side
    # These two: grey values, and bits
    rows_error: float = 0.7
    most_from_rows: float = 12.0
    least_among_flips: float = -4.5
    clear: float = 4.0
    leeway: float = 3.0
    garbled_blocks: int = 24
    usual_overshoot: float = 3.0
    most_overshoot: float = 5.0
    overshoot_worth: float = 4.0
    # These two: bits against an offset below the plane's usual one
    per_halving: float = 2.0
    most_from_size: float = 6.0


DC_STEPS = _DcSteps()


class _StrayLevels(NamedTuple):
    """Garbage levels beside a gap, in `level/stray_levels.py`. By trial."""

    doubted_mcus: int = 16  # at each end of a run
    stray_spreads: float = 3.0  # by which a stray level misses the rows above and below it alike


STRAY_LEVELS = _StrayLevels()


class _Levelling(NamedTuple):
    """Which suspects are judged, and which are told of, in `level/levelling.py`. By trial."""

    worth_judging: float = -4.0
    worth_a_look: float = -10.0  # odds that one intact file in fifty reaches


LEVELLING = _Levelling()


class _Anchor(NamedTuple):
    """The usual range and tint of photographs, in `level/anchor.py`. By trial."""

    # These two: percent of the MCUs
    extreme: float = 0.1
    outer: float = 2.0
    rare: float = 0.3  # percent of the blocks
    # How far, in grey values, photos usually lie from each rule.
    below_black: float = 2.0
    above_black: float = 200.0
    below_white: float = 120.0
    speck_above_black: float = 15.0
    glint_below_white: float = 10.0
    ringing: float = 15.0


ANCHOR = _Anchor()
