"""The tuned thresholds of `level/colours.py`. By trial, on `series` and `photos`."""

from typing import NamedTuple


class _Clipping(NamedTuple):
    """Levels count in grey values."""

    white: float = 254.0
    black: float = 1.0
    beyond: float = 0.05  # percent of the MCUs that may lie further out
    reach: float = 5.0  # from there, within which a pile is sought
    width: float = 1.5  # on either side
    contrast: float = 2.0  # to the density further in
    least_share: float = 0.004
    # These three: a pile's usual distance from the limit, and the cost of one that is no clipping
    spread: float = 1.5
    most_cost: float = 2.0
    tail: float = 0.8


CLIPPING = _Clipping()


class _Shots(NamedTuple):
    most: int = 2  # the nearest neighbours that are asked
    blur: tuple[float, float, float] = (1.0, 0.6, 0.6)  # in cipher blocks
    # These three: exposures on either side, their logarithmic step, and what the square costs
    gains: int = 2
    gain_step: float = 0.09
    gain_cost: float = 0.5
    by_chance: float = 0.55  # an overlap that shots of different scenes seldom reach
    worth: float = 35.0  # nats for an overlap of 1


SHOTS = _Shots()
