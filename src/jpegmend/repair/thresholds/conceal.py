"""The tuned thresholds of `conceal`."""

from typing import NamedTuple


class _Guide(NamedTuple):
    """Fitting a preview, in `conceal/guide.py` and `conceal/registration.py`. By trial."""

    cells_across: int = 72  # the picture is compared with the preview at about this size
    few_cells: int = 24
    likely_match: float = 0.25  # while much of the picture may still be misplaced
    good_match: float = 0.6
    plain_match: float = 0.85  # needs no search for a better turn or crop
    perfect_match: float = 0.995
    furthest_edge: float = 0.008  # of its longer side, from where a zoom puts its top and bottom
    lowest_refined: float = 0.5  # a match below which the box is left as it is
    worth_moving: float = 0.07  # of the mismatch: what moving the box must take away
    tone_observations: int = 100  # MCUs err alike, so they count as no more
    blur: float = 0.08  # of a preview's longer side


GUIDE = _Guide()


class _Rays(NamedTuple):
    """Carrying detail into a hole, in `conceal/rays.py`. By trial."""

    backdrop_weight: float = 0.3  # against the directions, which weigh about 1 next to a border


RAYS = _Rays()


class _BackProjection(NamedTuple):
    """Making holes agree with a preview, in `conceal/back_projection.py`. By trial."""

    # These two: shares of a preview's pixel that lie in holes
    clean: float = 0.02
    covered: float = 0.25
    fewest_clean: int = 40
    # These two: in squared grey values
    usual_noise: float = 1.0
    wild: float = 100.0
    caution: float = 7.0  # neighbouring pixels err alike
    finest: float = 1.25  # pixels of the preview to a sample
    by_levels: float = 1 / 14  # with fewer, the detail within a block hardly counts


BACK_PROJECTION = _BackProjection()


class _Fill(NamedTuple):
    """Filling holes without a preview, in `conceal/fill.py`. By trial."""

    # These two: shares of the picture's area, and of its side
    large_hole: float = 0.05
    fading: float = 0.6
    # These two: blocks around a hole, and the share that a background has
    surroundings: int = 2
    plain_share: float = 0.4
    mark_span: int = 9  # blocks within which a mark has background around it
    usual_level: float = -15.0


FILL = _Fill()


class _Detail(NamedTuple):
    """Lost levels of blocks that keep their detail, in `conceal/detail.py`. By trial."""

    # How far, in lengths of the picture's longer side, the seams know better than the first guess.
    reach_with_preview: float = 1 / 200
    reach_without: float = 4.0


DETAIL = _Detail()
