"""The tuned thresholds of `companions`.

All were set by trial with `experiments/benchmarks/quality/companions.py`, on `series`,
`library/tune` and `photos`.
"""

from typing import NamedTuple


class _Features(NamedTuple):
    """In `companions/features.py`."""

    side: int = 256  # the longer one, at which a copy's features are found
    # These two: at most so many in each octave
    of_copy: tuple[int, ...] = (96, 48, 16)
    of_damaged: tuple[int, ...] = (320, 200, 80, 24)
    faintest: float = 0.15  # in grey values
    spacing: float = 1.5  # of a patch's samples, in its feature's scale
    covered: float = 0.85  # the share of a patch that must be known


FEATURES = _Features()


class _Search(NamedTuple):
    """In `companions/index.py`."""

    near: float = 0.8  # the cosine from which two descriptors may show the same
    sharpness: float = 0.03  # so much more of it counts e times as much
    no_match: float = 30.0  # in such counts
    shortlist: int = 16  # entries by each way of ranking
    room: float = 0.008  # of the copy's longer side, for a feature to be in its place
    scales: tuple[float, float] = (0.3, 8.0)  # the picture's longer side in the copy's
    few_points: int = 4
    many_points: int = 10
    # These two: correlations of sketches
    faint_likeness: float = 0.4
    clear_likeness: float = 0.8
    likeness_worth: float = 3.0  # of a perfect one, in times `many_points`


SEARCH = _Search()


class _Registration(NamedTuple):
    """In `companions/registration.py`. A cell has at least one of the copy's pixels."""

    # These two: along the longer side, in the first comparison and in the last
    first_cells: int = 160
    most_cells: int = 1100
    # These two: sides in cells
    tile: int = 12
    small_tile: int = 8
    known_share: float = 0.7  # of a cell's blocks
    noise: float = 0.4  # in grey values, within the band that is compared
    # These two: times the energy of that
    faint: float = 6.0
    clear: float = 40.0
    stiffness: float = 1.0  # against a change of proportions, about as one clear tile
    settled: float = 0.05  # in cells
    snap: float = 0.3  # in the copy's pixels
    # These three: correlations
    hopeless: float = 0.3
    alike: float = 0.5
    agreeing: float = 0.8
    # These three: in cells
    shift: float = 0.2
    most_drift: float = 0.14
    no_drift: float = 0.05
    few_tiles: float = 10.0
    least_share: float = 0.4


REGISTRATION = _Registration()


class _Verification(NamedTuple):
    """In `companions/verification.py`."""

    nearly_whole: float = 0.012  # of the copy's longer side
    settled_share: float = 0.9  # of tiles that agree; with fewer, some runs may be misplaced
    foothold: float = 6.0  # tiles that agree, from which a framing can place the other runs
    as_good: float = 0.9  # of the area that agreed before they were placed anew
    preview_side: int = 256  # up to which a copy can be fitted as a preview is
    # These three: against a camera's preview, which is itself framed roughly
    preview_likeness: float = 0.85
    preview_drift: float = 0.25  # in cells
    preview_slack: float = 2.0  # in its pixels
    # These two: what refuses a file's own preview
    stale_share: float = 0.25
    stale_drift: float = 0.35
    many_runs: int = 20


VERIFICATION = _Verification()


class _Tones(NamedTuple):
    """In `companions/tones.py`. Levels count in grey values."""

    # These two: how far a curve usually leaves the identity, and over what range of levels
    bending: float = 25.0
    reach: float = 150.0
    mixing: float = 0.3
    observations: int = 300  # regions err alike, so they count as no more
    few_regions: int = 24
    # These two: what a curve must explain, as a factor of the variance and as a level
    clear_gain: float = 1.5
    faintest: float = 0.6
    # These two: the error of a copy's overall level, and what each level of toning adds
    level_error: float = 0.3
    level_spread: float = 3.0


TONES = _Tones()


class _Fitting(NamedTuple):
    """In `companions/fitting.py`."""

    largest_scale: float = 1.1  # a copy that is larger than the picture is reduced
    region: float = 4.0  # the least side, in the copy's pixels
    unguided_error: float = 400.0  # the squared error of a level that nothing tells
    # These two: a copy has colour if that, with this allowance, is such a share of the picture's
    faint_colour: float = 0.5
    least_colour: float = 0.3
    # These four: the blocks on either side of a hole's border, and their fine detail
    border: int = 3
    few_blocks: int = 40
    some_detail: float = 0.15  # the mean size of a coefficient
    blank: float = 0.15  # a share of that
    # These two: a copy that leaves so little of the detail unexplained may be an earlier repair
    lossless: float = 0.01
    blank_if_lossless: float = 0.5


FITTING = _Fitting()


class _Retouching(NamedTuple):
    """In `companions/retouching.py`. Levels count in grey values."""

    visible: float = 5.0
    noise_room: float = 4.0  # times the median misfit
    smear: float = 0.5  # of the contrast nearby
    unlike: float = 0.7  # the share of MCUs nearby whose tiles must be unlike too
    deepest: int = 4  # a retouched part reaches into a hole by at most this part of the height
    from_preview: float = 18.0
    preview_smear: float = 0.2  # of the contrast nearby


RETOUCHING = _Retouching()


class _Lending(NamedTuple):
    """In `companions/lending.py` and `loans.py`."""

    # These two: the error of a length, in the picture's pixels and in the copy's
    slack: float = 0.3
    slack_per_pixel: float = 0.2
    whole_slack: float = 1.0  # in the copy's pixels, at its edges
    few_regions: int = 24
    clear_contrast: float = 4.0  # times the misfit
    least_kept: float = 0.6  # of a coefficient, for its step to be measured
    few_squares: float = 200.0  # the sum over its quantised values
    large_values: float = 90.0  # a percentile
    few_steps: int = 6
    known_misfit: float = 0.06  # the mean logarithm of the ratios to a known table
    usual_power: float = 0.7  # steps that are too small do less harm than large ones
    whole_step: float = 0.06
    # These two: logarithms of the ratio to a neighbour's step
    other_step: float = 0.1
    beyond_toning: float = 0.45


LENDING = _Lending()


class _Choice(NamedTuple):
    """In `companions/search.py`."""

    # These three: leads that are verified at all, though weak, and with the runs placed anew
    most_looks: int = 24
    most_weak: int = 3
    most_moving: int = 2
    # These two: a first comparison, and the share of tiles that must agree in it
    screening_side: int = 512
    screening_share: float = 0.3
    same_scene: float = 0.5  # the tiles' mean correlation
    # These three: a small picture needs no more than a preview's fit
    plain_share: float = 0.85
    plain_shift: float = 0.5  # in its pixels
    plain_tones: float = 4.0  # the error of its level, in grey values
    # These two: of a given picture that cannot be verified; the gap is in grey values
    trusted_match: float = 0.9
    trusted_gap: float = 4.0
    as_good: float = 1.0  # of the error under the file's own preview


CHOICE = _Choice()


class _Versions(NamedTuple):
    """In `companions/versions.py`. All but the last count in bytes."""

    beside_damage: int = 32  # at the ends of a run, which may be garbage
    shortest: int = 64  # of a stretch that differs, or it may be a few garbled cipher blocks
    least: int = 256  # of all such stretches
    same_blocks: float = 0.3  # the share that shows a run to be the same picture


VERSIONS = _Versions()
