"""Each group's offset in level: robust least squares over all seams and the preview at once.

Levels count in DC quantisation steps.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.repair.level.level_map import ABSOLUTE, LOST, LevelMap
from jpegmend.repair.level.preview_bias import bias_covariance, expected_bias
from jpegmend.repair.level.ranges import possible_offsets, usual_offset
from jpegmend.repair.miniature import ESTIMATED, ORIGINAL
from jpegmend.repair.solution import PreviewLevels
from jpegmend.repair.thresholds.level import SOLVER
from jpegmend.repair.thresholds.ranges import RANGES

_REWEIGHTINGS = 6
_SAMPLES = 3000
_PATCH_SAMPLES = 1000
_MOST_VARIANCES = 48
_MOST_UNTIED = 8
_PINNED = 1e9  # as a weight


class _Links(NamedTuple):
    """Observations that offsets[lower] - offsets[upper] + step should be 0."""

    upper: NDArray[np.int64]
    lower: NDArray[np.int64]
    steps: NDArray[np.float64]
    spreads: NDArray[np.float64]
    worths: NDArray[np.float64]  # as a share of an independent observation


class _Anchor(NamedTuple):
    """[group, band]: the offset according to the preview, give or take that band's bias."""

    offsets: NDArray[np.float64]
    weights: NDArray[np.float64]
    bias_weights: NDArray[np.floating]  # the inverse of the biases' covariance


def solve_levels(
    chart: LevelMap, preview: PreviewLevels | None, pins: dict[int, NDArray[np.float64]]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Offsets and their variances, as [group, component]. `pins` gives those of some groups."""
    header, count = chart.header, len(chart.offsets)
    offsets, variances = np.zeros_like(chart.offsets), np.zeros(chart.offsets.shape)
    greys = 8 / header.quantisation[:, 0]
    planes = [_plane_of(chart, preview, c) for c in range(offsets.shape[1] if count > 1 else 0)]
    anchors = _anchors(planes, preview, greys, count) if preview else [None] * len(planes)
    for component, (plane, anchor, grey) in enumerate(zip(planes, anchors, greys, strict=False)):
        places = plane.places
        seams = _seam_links(chart, plane)
        parts = seams, _gap_links(chart, plane, grey), _row_links(plane, grey)
        links = _Links._make(np.concatenate(part) for part in zip(*parts, strict=True))
        groups, values = plane.groups[plane.filled], plane.levels[plane.filled]
        sizes = np.bincount(groups, minlength=count)
        means = np.bincount(groups, values, count) / np.maximum(sizes, 1)
        guesses, pulls = -means, np.full(count, (SOLVER.mid_grey_spread * grey) ** -2)
        for group in _untied(seams, sizes) if preview is None else ():
            guess, spread = usual_offset(chart, component, np.sort(places[plane.groups == group]))
            guesses[group], pulls[group] = guess, spread**-2
        ranges, pinned = possible_offsets(groups, values, sizes, grey), list(pins)
        given = [levels[component] for levels in pins.values()]
        guesses[pinned], pulls[pinned], ranges[:, pinned] = given, _PINNED, [[-np.inf], [np.inf]]
        found = _solve(links, guesses, pulls, anchor, sizes, ranges, chart.plane.unit)
        offsets[:, component], variances[:, component] = found
        offsets[pinned, component] = given
    return offsets, variances


class _Plane(NamedTuple):
    """One component's blocks, [row, column]."""

    places: NDArray[np.int64]
    filled: NDArray[np.bool_]
    groups: NDArray[np.int32]
    levels: NDArray[np.integer]
    guide: NDArray[np.float32] | None


def _plane_of(chart: LevelMap, preview: PreviewLevels | None, component: int) -> _Plane:
    places = chart.header.frame.block_grid(component)
    groups, guide = chart.groups[places], None if preview is None else preview.levels[places]
    return _Plane(places, groups != LOST, groups, chart.levels_at(places), guide)


def _untied(seams: _Links, sizes: NDArray[np.int64]) -> list[int]:
    """The largest groups that share no seam with one before them."""
    is_untied = sizes > 0
    is_untied[np.maximum(seams.upper, seams.lower)] = is_untied[ABSOLUTE] = False
    groups = np.flatnonzero(is_untied)
    return list(groups[np.argsort(-sizes[groups])[:_MOST_UNTIED]].tolist())


def _links(
    plane: _Plane,
    upper: NDArray[np.int64],
    lower: NDArray[np.int64],
    steps: NDArray[np.floating],
    spreads: NDArray[np.floating],
    worth: NDArray[np.floating] | float,
) -> _Links:
    """`upper` and `lower` are flat indices of blocks."""
    above, below = (plane.groups.ravel()[at].astype(np.int64) for at in (upper, lower))
    worths = np.zeros(len(steps)) + worth
    return _Links(above, below, steps.astype(float), spreads.astype(float), worths)


def _seam_links(chart: LevelMap, plane: _Plane) -> _Links:
    columns, is_pair = plane.groups.shape[1], plane.filled[1:] & plane.filled[:-1]
    crossing = plane.groups[1:] != plane.groups[:-1]
    at, inner = (columns + np.flatnonzero(is_pair & part) for part in (crossing, ~crossing))
    # Light from above tilts all seams alike, which would add up from run to run.
    steps, spreads = chart.seams(plane.places.ravel()[inner[:: 1 + len(inner) // _SAMPLES]])
    usual = 0.0
    for _ in range(3 if np.isfinite(spreads).sum() > _SAMPLES / 8 else 0):
        weights = 1 / (3 * (spreads + 0.3) ** 2 + (steps - usual) ** 2)
        usual = float(weights @ steps / weights.sum())
    steps, spreads = chart.seams(plane.places.ravel()[at])
    is_seam = np.isfinite(spreads)
    at, steps, spreads = at[is_seam], steps[is_seam], spreads[is_seam]
    return _links(
        plane, at - columns, at, steps - usual, spreads + 0.45, 1 / SOLVER.seam_correlation
    )


def _gap_links(chart: LevelMap, plane: _Plane, grey: float) -> _Links:
    """Across lost levels, down each column. They hold best where the picture is calm.

    Where other scans have kept the detail of the blocks between, their seams lead across.
    """
    columns, filled = plane.groups.shape[1], plane.filled
    by_column = np.flatnonzero((filled[1:] != filled[:-1]).T)
    column, row = np.divmod(by_column, max(len(filled) - 1, 1))
    is_gap = (column[1:] == column[:-1]) & filled[row[:-1], column[:-1]]
    upper = (row[:-1] * columns + column[:-1])[is_gap]
    lower = ((row[1:] + 1) * columns + column[1:])[is_gap]
    groups = plane.groups.ravel()
    useful = (groups[lower] != groups[upper]) & (groups[lower] - groups[upper] < 2 * columns)
    upper, lower = upper[useful], lower[useful]
    rows = (lower - upper) // columns
    spreads = _spreads(plane, upper, lower, columns, rows, _far_spreads(plane, rows, grey))
    steps = _unguided(plane, lower) - _unguided(plane, upper)
    chained, chain_spreads = chart.seams(plane.places.ravel()[lower], rows)
    chain_spreads = chain_spreads + 0.45 * np.sqrt(rows)
    has_chain = chain_spreads < 4 * spreads
    steps, spreads = np.where(has_chain, (chained, chain_spreads), (steps, spreads))
    worth = min(SOLVER.gap_observations / columns, 0.2)
    worths = np.where(has_chain, np.maximum(1 / (SOLVER.seam_correlation * rows), worth), worth)
    return _links(plane, upper, lower, steps, spreads, worths)


def _row_links(plane: _Plane, grey: float) -> _Links:
    """From the end of one group to the start of the next along a row."""
    columns, at = plane.groups.shape[1], np.flatnonzero(plane.filled)
    changes = np.flatnonzero(np.diff(plane.groups.ravel()[at]))
    # A group's outermost blocks may be garbage.
    before, after = at[np.maximum(changes - 1, 0)], at[np.minimum(changes + 2, len(at) - 1)]
    is_apart = plane.groups.ravel()[before] != plane.groups.ravel()[after]
    before, after = before[is_apart], after[is_apart]
    is_near = (before // columns == after // columns) & (after - before < SOLVER.near_blocks)
    far = _far_spreads(plane, (after - before) // columns, grey)
    near = _spreads(plane, before, after, 1, after - before, far)
    spreads = np.where(is_near, near, SOLVER.next_piece_spread * grey + far)
    return _links(
        plane, before, after, _unguided(plane, after) - _unguided(plane, before), spreads, 0.5
    )


def _unguided(plane: _Plane, at: NDArray[np.int64]) -> NDArray[np.floating]:
    return plane.levels.ravel()[at] - (0.0 if plane.guide is None else plane.guide.ravel()[at])


def _far_spreads(plane: _Plane, rows: NDArray[np.int64], grey: float) -> NDArray[np.floating]:
    """What a gap adds by its share of the picture, unless a preview shows the scene in it."""
    return RANGES.far_spread * grey * (plane.guide is None) * (rows / len(plane.groups)) ** 2


def _spreads(
    plane: _Plane,
    first: NDArray[np.int64],
    second: NDArray[np.int64],
    stride: int,
    distance: NDArray[np.int64],
    far: NDArray[np.floating],
) -> NDArray[np.floating]:
    """Of the step in level across a gap, which is smallest where the picture is calm."""
    groups, unrest = plane.groups.ravel(), np.zeros(len(first))
    beside = plane.groups.shape[1] if stride == 1 else 1
    for end, away in ((first, -stride), (second, stride)):
        others = (end + np.array([[away], [-beside], [beside]])).clip(0, len(groups) - 1)
        is_known = plane.filled.ravel()[others] & (groups[others] == groups[end])
        changes = np.abs(_unguided(plane, others) - _unguided(plane, end))
        unrest += (changes * is_known).sum(axis=0) / (
            is_known.sum(axis=0) + 1e-9
        ) / 2 + 2 * ~is_known[0]
    return (0.4 + unrest) * distance**0.6 + far * np.minimum(unrest, 1)


def _anchors(
    planes: list[_Plane], preview: PreviewLevels, greys: NDArray[np.floating], count: int
) -> list[_Anchor | None]:
    """Of each component, less the bias that the blocks with known levels suggest."""
    anchors = [
        _anchor(plane, preview, count, bias_covariance(preview, c) * greys[c] ** 2)
        for c, plane in enumerate(planes)
    ]
    pairs = [(one, grey) for one, grey in zip(anchors, greys, strict=False) if one]
    if len(pairs) == 3:
        at = ABSOLUTE, ORIGINAL
        gaps = np.array([one.offsets[at] / grey for one, grey in pairs])
        variances = np.array([1 / (one.weights[at] * grey**2 + 1e-9) for one, grey in pairs])
        bias = expected_bias(gaps, variances)
        return [one._replace(offsets=one.offsets - bias * grey) for one, grey in pairs]
    return anchors


def _anchor(
    plane: _Plane, preview: PreviewLevels, count: int, covariance: NDArray[np.float64]
) -> _Anchor | None:
    """A patch is what a group and one of the preview's bands have in common."""
    assert plane.guide is not None
    bands, lag = preview.bands[plane.places], preview.lag
    # Strides are odd, so that they don't keep to one column.
    at, stride = np.flatnonzero(plane.filled & (bands != ESTIMATED)), 1 + lag // 2 * 2
    if len(at := at[::stride]) == 0:
        return None
    shape = count, len(covariance)
    patches = plane.groups.ravel()[at] * shape[1] + bands.ravel()[at]
    sizes = stride * np.bincount(patches, minlength=shape[0] * shape[1])
    strides = 1 + sizes // (stride * _PATCH_SAMPLES) * 2
    if strides.max() > 1:
        is_kept = np.arange(len(at)) % strides[patches] == 0
        at, patches = at[is_kept], patches[is_kept]
    gaps = plane.guide.ravel()[at] - plane.levels.ravel()[at]
    weights = np.ones(len(gaps))
    for _ in range(3):
        totals = np.maximum(np.bincount(patches, weights, len(sizes)), 1e-9)
        offsets = np.bincount(patches, weights * gaps, len(sizes)) / totals
        misfit = gaps - offsets[patches]
        scatter = 2.2 * float(np.median(misfit[:: 1 + len(misfit) // _SAMPLES] ** 2)) + 0.05
        weights = 1 / (1 + misfit**2 / (4 * scatter))
    # A preview errs alike over whole regions; the picture's two halves show by how much.
    columns = plane.groups.shape[1]
    halves = 2 * patches + (at % columns >= columns // 2)
    counts = np.bincount(halves, weights, 2 * len(sizes)).reshape(-1, 2)
    sums = np.bincount(halves, weights * misfit, 2 * len(sizes)).reshape(-1, 2)
    long = counts.min(axis=1) >= 16
    drifts = np.diff(sums[long] / counts[long], axis=1)
    regional = (np.sum(drifts**2) / 2 + scatter / 25) / (long.sum() + 1) + 0.002
    trust = (sizes > 0) / (regional + (2 + 4 * lag) * scatter / np.maximum(sizes, 1))
    return _Anchor(offsets.reshape(shape), trust.reshape(shape), np.linalg.inv(covariance))


def _solve(
    links: _Links,
    guesses: NDArray[np.float64],
    pulls: NDArray[np.float64],
    anchor: _Anchor | None,
    sizes: NDArray[np.int64],
    ranges: NDArray[np.float64],
    unit: int,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Offsets in whole `unit`s, and their variances. `pulls` weigh the `guesses`."""
    from scipy.linalg import cho_solve_banded, cholesky_banded  # intact files don't wait for it

    count = len(guesses)
    free = (links.upper != ABSOLUTE) & (links.lower != ABSOLUTE)
    band = int(np.abs(links.lower - links.upper)[free].max(initial=0))
    offsets, held, limits = np.zeros((3, count))
    anchor = anchor or _Anchor(np.zeros((count, 1)), np.zeros((count, 1)), np.ones((1, 1)))
    tied, asked = anchor.weights[::-1].copy(), (anchor.weights * anchor.offsets)[::-1]
    tied[-1] = 0
    for round_ in range(_REWEIGHTINGS):
        # Row count - 1 - g stands for group g, so that rounding can start at the top.
        matrix, right = np.zeros((band + 1, count)), (pulls * guesses)[::-1]
        _add_links(links, offsets, 4.0 ** (2 - round_) if round_ else 1e9, matrix, right)
        if round_ > 1:  # the group that lies furthest out of its range is held at the limit
            beyond = np.abs(offsets - offsets.clip(*ranges)) * (held == 0)
            if beyond.max() > 1:
                held[beyond.argmax()], limits = 1, np.where(held > 0, limits, offsets.clip(*ranges))
        matrix[band] += held[::-1]
        right += (held * limits)[::-1]
        matrix[band] += pulls[::-1] + tied.sum(axis=1)
        right += asked.sum(axis=1)
        matrix[band, -1], right[-1] = 1e12, 0  # pins ABSOLUTE to 0
        factor = cholesky_banded(matrix, check_finite=False)
        both = cho_solve_banded((factor, False), np.column_stack([right, tied]), check_finite=False)
        solved, per_bias = both[:, 0], both[:, 1:]
        of_biases = np.linalg.inv(
            anchor.bias_weights + np.diag(anchor.weights.sum(axis=0)) - tied.T @ per_bias
        )
        solved = solved + per_bias @ of_biases @ (solved @ tied - asked.sum(axis=0))
        offsets, moved = solved[::-1].copy(), np.abs(solved[::-1] - offsets).max()
        if (
            round_ > 2
            and moved < SOLVER.converged
            and (np.abs(offsets - offsets.clip(*ranges)) <= 1).all()
        ):
            break
    rounded = np.empty(count)
    _round_in_turn(np.ascontiguousarray(factor), solved / unit, rounded)
    matrix[band] -= held[::-1]  # a limit says nothing about how far inside it the truth lies
    factor, variances = cholesky_banded(matrix, check_finite=False), 1 / matrix[band]
    largest = np.argsort(-sizes[::-1])[:_MOST_VARIANCES]
    units = (np.arange(count)[:, None] == largest).astype(float)
    inverse = cho_solve_banded((factor, False), units, check_finite=False)
    variances[largest] = inverse[largest, np.arange(len(largest))]
    variances = (variances + (per_bias @ of_biases * per_bias).sum(axis=1))[::-1]
    return unit * rounded[::-1], np.minimum(variances, np.square(ranges[1] - ranges[0]) / 8)


@kernel
def _add_links(
    links: _Links,
    offsets: NDArray[np.float64],
    leniency: float,
    matrix: NDArray[np.float64],
    right: NDArray[np.float64],
) -> None:
    """Add to the normal equations, in LAPACK's upper band storage. Misfits follow Student's t."""
    band, last = matrix.shape[0] - 1, matrix.shape[1] - 1
    for link in range(len(links.steps)):
        step, variance = links.steps[link], links.spreads[link] ** 2
        misfit = offsets[links.lower[link]] - offsets[links.upper[link]] + step
        weight = links.worths[link] * 4 / (3 * variance + misfit**2 / max(leniency, 1))
        a, b = last - links.upper[link], last - links.lower[link]
        matrix[band, a] += weight
        matrix[band, b] += weight
        right[a] += weight * step
        right[b] -= weight * step
        if a != last and b != last:
            matrix[band - abs(a - b), max(a, b)] -= weight


@kernel
def _round_in_turn(
    factor: NDArray[np.float64], exact: NDArray[np.float64], rounded: NDArray[np.float64]
) -> None:
    """Babai's rounding: each offset allows for how those before it were rounded."""
    band = factor.shape[0] - 1
    for i in range(len(exact) - 1, -1, -1):
        value = exact[i]
        for j in range(i + 1, min(i + band + 1, len(exact))):
            value -= factor[band + i - j, j] / factor[band, i] * (rounded[j] - exact[j])
        rounded[i] = np.rint(value)
