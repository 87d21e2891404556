"""The tuned thresholds of the back half and its verdicts."""

from typing import NamedTuple


class _Margins(NamedTuple):
    """From margins to chances, in `solution.py`. By trial."""

    margin_scale: float = 3.0  # bits of a margin that halve the odds of a wrong place


MARGINS = _Margins()


class _Caution(NamedTuple):
    """The caution in `doubtful`, in `confidence.py`. By trial."""

    # So that few results below the limit are wrong: levels and places err with long tails.
    level_caution: float = 2.5
    place_caution: float = 2.0
    risk_caution: float = 0.6


CAUTION = _Caution()


class _Previews(NamedTuple):
    """Placing again under a preview, in `picture.py`. By trial."""

    # These two: no second fit would improve on it
    settled_match: float = 0.99
    few_moved: float = 0.05
    clearly_worse: float = 0.05  # of a match
    # These two: with a lower one, or more lost, much may be misplaced
    loose_margin: float = 10.0
    loose_share: float = 0.05


PREVIEWS = _Previews()


class _ErrorWeights(NamedTuple):
    """Of the `Errors` in `confidence.py`. Fitted by `experiments/fit/errors.py`."""

    levels: float = 3.1
    places: float = 0.35
    steps: float = 0.0015
    lost_detail: float = 0.3
    lost_levels: float = 0.47
    lost_bits: float = 0.7
    beside_gaps: float = 0.033
    guesses: float = 0.68


ERROR_WEIGHTS = _ErrorWeights()
