"""The tuned thresholds of `header`."""

from typing import NamedTuple


class _Coding(NamedTuple):
    """Choosing Huffman tables and sampling, in `header/coding.py`. By trial."""

    # In failures per kilobyte. Random data gives about ten.
    readable: float = 2.0
    suspect: float = 0.5
    chance_failures: int = 4  # where the sample's windows meet, or a flip fell
    # In bits of gain per bit. Photos give about 0.2.
    clear_llr: float = 0.05
    clearly_better: float = 0.03  # than a sound header's plan
    no_picture: float = -0.07
    by_chance: float = 0.002


CODING = _Coding()


class _Dimensions(NamedTuple):
    """Choosing the size, in `header/dimensions.py`. By trial."""

    mcus_per_failure: int = 6  # about how many are lost or made up
    near_columns: int = 4
    significant: float = 6.0  # standard deviations
    # These two: bits that another width must gain
    change_cost: float = 40.0
    change_cost_per_block: float = 0.05


DIMENSIONS = _Dimensions()


class _Drafts(NamedTuple):
    """Completing a garbled Huffman table, in `header/drafts.py`. By trial."""

    # bits: in CBC, one bit of the cipher block after a garbled one is flipped
    flip_cost: float = 7.0
    disorder_cost: float = 8.0


DRAFTS = _Drafts()


class _Mending(NamedTuple):
    """Doubting a header, in `header/mend.py`. By trial."""

    fewest_unclaimed_mcus: int = 48  # without a frame header, fewer prove nothing
    many_failures: int = 10  # in a scan with as many, a flip in the header is no surprise
    steps_cost: float = 16.0  # bits that the picture model must gain by other steps


MENDING = _Mending()


class _Quantisation(NamedTuple):
    """Mending and guessing quantisation steps, in `header/quantisation.py`. By trial."""

    likely_dc_step: int = 4
    spike: float = 2.2
    fewest_mcus: int = 64
    fixed_dc_step: int = 8  # of encoders that come from video, whatever their other steps
    dc_excess: float = 4.0  # of DC differences over the lowest AC coefficients
    typical_row_spread: float = 48.0  # see `_row_spreads`
    widest_samples: float = 285.0  # in grey values, with the ringing that quantisation adds
    typical_range: float = 219.0  # it varies half as much between photos as their spread does
    high: int = 48  # the first zigzag position of the highest frequencies
    largest_guess: int = 64


QUANTISATION = _Quantisation()


class _Overwritten(NamedTuple):
    """A run of overwritten steps, in `header/overwritten_steps.py`.

    By trial, against the tables of the tuning library and of `drawn`.
    """

    fewest_matching: int = 12  # steps outside the run, that name a known table
    fewest_distinct: int = 8  # values among them, without which a like table may be meant
    fewest_left: int = 6  # from which the others can be estimated
    shortest_run: int = 4
    large_byte: int = 64  # noise and text hold one, and the rough tables of cameras do not
    shortest_constant: int = 8  # in a table that is not known
    # These three: natural logarithms of ratios between steps
    disorder: float = 0.4
    jump: float = 0.35  # against the way in which steps grow
    leap: float = 0.7  # along it
    # These two: bits that the model must gain on each block
    known_cost: float = 0.05
    estimate_cost: float = 0.15


OVERWRITTEN = _Overwritten()


class _Reference(NamedTuple):
    """Choosing a neighbour as reference, in `header/reference.py`. By trial."""

    by_chance: float = 0.002  # bits of gain per bit
    # by this factor a picture's contrast may differ from the usual one
    contrast_spread: float = 2.5


REFERENCE = _Reference()


class _Symbols(NamedTuple):
    """Reading Huffman symbols off the picture, in `header/symbols.py`. By trial."""

    llr_per_bit: float = 0.15
    # In bits.
    fall: float = 90.0
    stumble: float = 50.0
    change_cost: float = 12.0
    disorder_cost: float = 12.0
    least_llr: float = 200.0


SYMBOLS = _Symbols()
